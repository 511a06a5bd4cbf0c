// Drives spymemcached: java -cp spymemcached.jar Spy.java HOST:PORT text|binary

import java.util.HashMap;
import java.util.Map;
import java.util.Objects;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.CASResponse;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.ConnectionFactoryBuilder.Protocol;
import net.spy.memcached.MemcachedClient;

public class Spy {
    public static void main(String[] arguments) throws Exception {
        Protocol protocol = Protocol.valueOf(arguments[1].toUpperCase());
        var factory = new ConnectionFactoryBuilder().setProtocol(protocol).setOpTimeout(30_000).setDaemon(true);
        var client = new MemcachedClient(factory.build(), AddrUtil.getAddresses(arguments[0]));

        // Writes that are not awaited are merged into quiet batches.
        Map<String, Object> many = new HashMap<>();
        for (int number = 0; number < 500; number++) {
            many.put("key:" + number, number);
            client.set("key:" + number, 100, number);
        }
        same(client.getBulk(many.keySet()), many);
        same(client.getBulk("absent", "key:7"), Map.of("key:7", 7));

        same(client.add("k", 0, "b").get(), true);
        same(client.add("k", 0, "x").get(), false);
        same(client.append("k", "c").get(), true);
        long cas = client.gets("k").getCas();
        same(client.cas("k", cas, "first"), CASResponse.OK);
        same(client.cas("k", cas, "second"), CASResponse.EXISTS);
        same(client.touch("k", 100).get(), true);
        if (protocol == Protocol.BINARY) {
            same(client.getAndTouch("k", 100).getValue(), "first");
        }
        same(client.incr("count", 1, 10), 10L);
        same(client.incr("count", 5), 15L);
        same(client.delete("k").get(), true);
        same(client.get("k"), null);
        same(client.getStats().values().iterator().next().get("curr_items"), "501");
        System.out.println("ok");
    }

    static void same(Object actual, Object expected) {
        if (!Objects.equals(actual, expected)) {
            throw new AssertionError(actual + " is not " + expected);
        }
    }
}
