"""mica-proxy in front of several nodes: placement, whole-pool commands, membership and outages."""

import itertools
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymemcache.client.hash import HashClient

from harness import free_ports, program, run, wait_until

pytestmark = pytest.mark.targets("proxy")

KEYS = [b"key-%d" % number for number in range(200)]


@pytest.fixture
def nodes(lab):
    return [lab.micad("-t", threads, native=True) for threads in (1, 2, 3)]


def fill(connection):
    for key in KEYS:
        connection.set(key, key.upper())


def keys_on(server):
    with server.connect() as connection:
        return [key for key, _ in connection.get_many(KEYS)]


def test_a_multi_get_gathers_from_every_node_in_the_order_asked(lab, nodes):
    with lab.proxy(nodes).connect() as connection:
        fill(connection)
        asked = [*reversed(KEYS), b"absent", *KEYS]
        assert connection.get_many(asked) == [(key, key.upper()) for key in asked if key != b"absent"]
    shares = [keys_on(node) for node in nodes]
    assert all(shares) and sorted(itertools.chain(*shares)) == sorted(KEYS)


def test_stats_dumps_and_flush_cover_the_pool(lab, nodes):
    proxy = lab.proxy(nodes)
    with proxy.connect() as connection:
        fill(connection)
        stats = connection.stats()
        assert (stats["curr_items"], stats["cmd_set"], stats["pool_nodes_up"]) == ("200", "200", "3")
        assert (int(stats["pid"]), int(stats["limit_maxbytes"])) == (proxy.process.pid, 3 * 64 << 20)
        assert sum(name.endswith(":requests") for name in connection.stats("cores")) == 6

        connection.send(b"lru_crawler metadump all\r\n")
        assert sorted(line.split()[0] for line in connection.lines_until()) == sorted(
            b"key=" + k for k in KEYS
        )

        # A barrier: it drops the writes before it and none of those after.
        before, after = (
            b"".join(b"set %s 0 0 1 noreply\r\nx\r\n" % key for key in keys) for keys in (KEYS, KEYS[:50])
        )
        connection.send(before + b"flush_all noreply\r\n" + after)
        assert [key for key, _ in connection.get_many(KEYS)] == KEYS[:50]


def test_a_client_that_shards_by_itself_finds_the_proxys_keys(lab, nodes):
    members = [
        word for node in nodes for word in ("--server", f"{node.native_endpoint},tcp-port={node.port}")
    ]
    keys = [*KEYS, *(f"zoë:鍵:{number}".encode() for number in range(30))]
    with lab.proxy([], *members, "--placement", "rendezvous").connect() as connection:
        for key in keys:
            connection.set(key, key.upper())
    client = HashClient([node.address for node in nodes], allow_unicode_keys=True)
    assert [client.get(key.decode()) for key in keys] == [key.upper() for key in keys]
    client.close()


def test_a_node_with_a_lower_item_limit_refuses_the_value_and_drops_the_old_one(lab):
    with lab.proxy([lab.micad("-I", "512k", native=True)], "-I", "2m").connect() as connection:
        for size in (512 << 10, 1 << 20):
            connection.set(b"k", b"old")
            refusal = connection.ask(b"set k 0 0 %d\r\n%s" % (size, bytes(size)))
            assert (refusal, connection.get(b"k")) == (b"SERVER_ERROR object too large for cache", None)


def test_the_file_is_read_again_on_sighup_and_a_bad_one_changes_nothing(lab, nodes, tmp_path):
    file = tmp_path / "servers"
    file.write_text(f"{nodes[0].native_endpoint}\n")
    proxy = lab.proxy([], "--server-file", file)
    with proxy.connect() as connection:
        file.write_text("\ufeff# two\r\n\r\n" + "".join(f"{node.native_endpoint}\r\n" for node in nodes[1:]))
        proxy.process.signal(signal.SIGHUP)
        wait_until(lambda: connection.stat("pool_nodes") == 2, "the pool has changed")

        file.write_text(f"{nodes[0].native_endpoint}\nno port\n")
        proxy.process.signal(signal.SIGHUP)
        wait_until(lambda: "keeping the old pool" in proxy.process.output(), "the file is refused")
        assert "line 2" in proxy.process.output()
        fill(connection)
    assert [bool(keys_on(node)) for node in nodes] == [False, True, True]


def test_a_start_without_a_pool_is_refused():
    assert "--server" in run(program("mica-proxy"), status=2)


def test_the_proxy_starts_and_serves_while_its_node_is_down(lab):
    port = free_ports(3)
    with lab.proxy([], "--server", f"127.0.0.1:{port}").connect() as connection:
        assert connection.get(b"k") is None
        assert connection.ask(b"set k 0 0 1\r\nx").startswith(b"SERVER_ERROR ")
        assert connection.ask(b"flush_all").startswith(b"SERVER_ERROR ")
        assert connection.stat("pool_nodes_up") == 0

        lab.micad("--native-port", port)
        wait_until(lambda: connection.ask(b"set k 0 0 1\r\nx") == b"STORED", "the node is used")


def test_a_silent_node_does_not_hold_up_the_keys_of_others(lab):
    nodes = [lab.micad(native=True) for _ in range(2)]
    proxy = lab.proxy(nodes, "--node-timeout", 60, "-t", 1)
    with proxy.connect() as connection:
        fill(connection)
        silent, healthy = (sorted(keys_on(node))[0] for node in nodes)

        nodes[0].process.signal(signal.SIGSTOP)
        try:
            floods = [proxy.connect() for _ in range(40)]
            for flood in floods:
                flood.send(b"get" + (b" " + silent) * 128 + b"\r\n")
            for _ in range(50):
                connection.set(healthy, b"v" * 5000)
        finally:
            nodes[0].process.signal(signal.SIGCONT)
        assert all(len(flood.lines_until()) == 2 * 128 for flood in floods)


def test_a_stopped_node_holds_writers_back_instead_of_swelling_the_proxy(lab):
    node = lab.micad(native=True)
    proxy = lab.proxy([node], "--node-timeout", 60)
    writes = b"set k 0 0 500000 noreply\r\n%s\r\n" % bytes(500_000) * 100
    sizes = [0.0]

    def write():
        with proxy.connect() as connection:
            connection.send(writes)
            return connection.get(b"k")

    def has_stopped_growing():
        sizes.append(proxy.process.resident_mib())
        return min(sizes[-20:]) == sizes[-1] > 16

    with proxy.connect() as connection, ThreadPoolExecutor(8) as pool:
        connection.set(b"k", b"")
        node.process.signal(signal.SIGSTOP)
        try:
            writers = [pool.submit(write) for _ in range(8)]
            wait_until(has_stopped_growing, "the proxy stops reading")
            assert not any(writer.done() for writer in writers)
        finally:
            node.process.signal(signal.SIGCONT)
        assert [writer.result() for writer in writers] == [bytes(500_000)] * 8
    assert proxy.process.peak_resident_mib() < 128


class Writer:
    """Writes ever newer values under keys of its own, and checks each read against what it was told."""

    def __init__(self, name, proxy):
        self.keys = [b"%d-%s" % (name, key) for key in KEYS[:40]]
        self.proxy = proxy
        self.acknowledged = dict.fromkeys(self.keys, -1)
        self.disturbed = set()
        self.rounds = 0
        self.last_bad_round = -1

    def run(self, stop):
        with self.proxy.connect() as connection:
            while not stop.is_set():
                self.round(connection)
                self.rounds += 1

    def round(self, connection):
        values = {
            key: b"%s %d " % (key, self.rounds) * (1 + index**2 // 4) for index, key in enumerate(self.keys)
        }
        connection.send(b"".join(b"set %s 0 0 %d\r\n%s\r\n" % (key, len(v), v) for key, v in values.items()))
        failed = set()
        for key in self.keys:
            if (line := connection.line()) == b"STORED":
                self.acknowledged[key] = self.rounds
            else:
                assert line.startswith(b"SERVER_ERROR "), line
                failed.add(key)

        found = dict(connection.get_many(self.keys))
        for key, value in found.items():
            version = int(value.split()[1])
            assert self.acknowledged[key] <= version <= self.rounds
            assert value == values[key].replace(b" %d " % self.rounds, b" %d " % version)
        if bad := failed | (values.keys() - found.keys()):
            self.disturbed |= bad
            self.last_bad_round = self.rounds


def test_killing_a_node_under_load_and_bringing_it_back_returns_no_wrong_value(lab):
    port = free_ports(5)
    victim = lab.micad("--native-port", port, "-t", 2)
    proxy = lab.proxy([lab.micad(native=True), victim, lab.micad(native=True)])
    writers = [Writer(name, proxy) for name in range(4)]
    stop = threading.Event()

    with ThreadPoolExecutor(len(writers)) as pool:
        loads = [pool.submit(writer.run, stop) for writer in writers]

        def wait_for_all(condition, what):
            wait_until(lambda: any(load.done() for load in loads) or all(map(condition, writers)), what)

        def wait_for_clean_rounds():
            starts = {writer: writer.rounds for writer in writers}
            wait_for_all(lambda w: w.rounds > max(starts[w], w.last_bad_round) + 20, "every key is served")

        try:
            wait_for_clean_rounds()
            with victim.connect() as connection:
                its_keys = {key for writer in writers for key, _ in connection.get_many(writer.keys)}

            victim.process.kill()
            killed = {writer: writer.rounds for writer in writers}
            # Rounds that each waited for a timeout would not get this far in time.
            wait_for_all(lambda w: w.last_bad_round > killed[w] + 100, "the node's keys fail at once")

            victim = lab.micad("--native-port", port, "-t", 4)
            wait_for_clean_rounds()

            # Back before the proxy can have given it up.
            victim.process.kill()
            lab.micad("--native-port", port, "-t", 1)
            wait_for_clean_rounds()
        finally:
            stop.set()
        for load in loads:
            load.result()

    assert its_keys and set().union(*(writer.disturbed for writer in writers)) == its_keys
