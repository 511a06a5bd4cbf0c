"""Statistics, dumps, watch, and the commands and flags that govern a running server."""

import re
import select
import time
from urllib.parse import unquote_to_bytes

import pytest

from harness import binary, wait_until
from harness.binary import Opcode, Status


def fill(connection, count, value=b"v", prefix=b"key"):
    keys = [b"%s:%d" % (prefix, number) for number in range(count)]
    connection.send(b"".join(b"set %s 0 0 %d noreply\r\n%s\r\n" % (key, len(value), value) for key in keys))
    assert connection.ask(b"mn") == b"MN"
    return keys


def fields(line):
    return dict(word.split(b"=") for word in line.split())


def test_statistics_count_what_was_asked(connection):
    before = connection.stats()
    connection.set(b"a", b"1")
    connection.set(b"b", b"2")
    connection.get_many([b"a", b"b", b"absent"])
    cas = connection.ask(b"mg a c")[4:]
    for key in (b"a", b"a", b"absent"):
        connection.ask(b"cas %s 0 0 1 %s\r\n5" % (key, cas))
    assert connection.stat("total_items") == 3
    for command in (b"incr %s 1", b"decr %s 1", b"touch %s 0", b"delete %s"):
        for key in (b"a", b"absent", b"absent"):
            connection.ask(command % key)

    expected = {"cmd_get": 4, "get_hits": 3, "get_misses": 1, "cmd_set": 5, "cmd_touch": 3, "curr_items": 1}
    expected |= {"cas_hits": 1, "cas_badval": 1, "cas_misses": 1, "evictions": 0}
    for command in ("incr", "decr", "touch", "delete"):
        expected |= {f"{command}_hits": 1, f"{command}_misses": 2}
    after = connection.stats()
    assert {name: int(after[name]) - int(before[name]) for name in expected} == expected

    assert connection.ask(b"stats reset") == b"RESET"
    assert [connection.stat(name) for name in ("cmd_get", "cas_hits", "curr_items")] == [0, 0, 1]


def test_statistics_describe_the_process_and_its_traffic(server, connection):
    stats = connection.stats()
    assert int(stats["pid"]) == server.process.pid and abs(int(stats["time"]) - time.time()) < 30
    assert (stats["threads"], stats["limit_maxbytes"], stats["pointer_size"]) == ("2", str(64 << 20), "64")

    connection.set(b"k", bytes(100_000))
    connection.get_many([b"k"] * 3)
    assert 100_000 < connection.stat("bytes_read") < 102_000
    assert 300_000 < connection.stat("bytes_written") < 320_000


@pytest.mark.targets("micad", "proxy")
def test_statistics_name_our_own_version(connection):
    assert re.fullmatch(r"\d+\.\d+\.\d+", connection.stats()["mica_version"])


@pytest.mark.flags("-m", 32, "-I", "2m", "-M", "-C", front=["-I", "2m", "-c", 77, "-b", 55, "-R", 9])
def test_settings_echo_the_flags(server, connection):
    expected = {"maxbytes": 32 << 20, "maxconns": 77, "tcpport": server.port, "item_size_max": 2 << 20}
    expected |= {
        "evictions": "off",
        "cas_enabled": "no",
        "tcp_backlog": 55,
        "reqs_per_event": 9,
        "num_threads": 2,
    }
    settings = connection.stats("settings")
    assert {name: settings[name] for name in expected} == {
        name: str(value) for name, value in expected.items()
    }


def test_connections_are_counted_and_listed(server, connection):
    others = [server.connect() for _ in range(5)]
    assert [other.ask(b"mn") for other in others] == [b"MN"] * 5
    listed = {value for name, value in connection.stats("conns").items() if name.endswith(":addr")}
    assert listed >= {"tcp:{}:{}".format(*other.socket.getsockname()) for other in others}

    count = connection.stat("curr_connections")
    for other in others:
        other.close()
    wait_until(lambda: connection.stat("curr_connections") <= count - 5, "the count falls")


def test_items_and_bytes_follow_deletes_and_expiry(connection):
    keys = fill(connection, 100, bytes(1000))
    assert connection.stat("curr_items") == 100 and 100_000 < connection.stat("bytes") < 110_000
    for key in keys[:50]:
        assert connection.ask(b"delete " + key) == b"DELETED"
    assert connection.stat("curr_items") == 50 and 50_000 < connection.stat("bytes") < 55_000
    for key in keys[50:]:
        assert connection.ask(b"touch %s 1" % key) == b"TOUCHED"
    wait_until(
        lambda: connection.stat("curr_items") == connection.stat("bytes") == 0, "all are reclaimed", 60
    )


@pytest.mark.flags("-m", 8)
def test_items_and_bytes_follow_evictions(connection):
    keys = fill(connection, 4000, bytes(5000))
    held = len(connection.get_many(keys))
    assert connection.stat("curr_items") == held > 1000
    assert connection.stat("evictions") == len(keys) - held
    assert held * 5000 < connection.stat("bytes") <= 8 << 20


@pytest.mark.flags("-m", 8, "-M")
def test_without_eviction_a_full_store_refuses_and_loses_nothing(connection):
    stored = 0
    while (reply := connection.ask(b"set key:%d 0 0 5000\r\n%s" % (stored, bytes(5000)))) == b"STORED":
        stored += 1
        assert stored < 2000
    assert reply == b"SERVER_ERROR out of memory storing object"
    assert len(connection.get_many([b"key:%d" % number for number in range(stored)])) == stored > 1000


@pytest.mark.flags("-C")
def test_without_cas_every_cas_reads_zero(connection):
    connection.set(b"k", b"v")
    assert connection.ask(b"mg k c") == b"HD c0"
    assert connection.ask(b"cas k 0 0 1 0\r\nw") == b"EXISTS"


@pytest.mark.flags("-I", "8m", front=["-I", "8m"])
def test_a_larger_item_size_admits_larger_values(connection):
    value = bytes(range(251)) * 30_000
    connection.set(b"k", value)
    assert connection.get(b"k") == value


@pytest.mark.targets("memcached", "micad")
@pytest.mark.flags("-D", "/")
def test_detail_counts_by_prefix(connection):
    connection.set(b"user/1", b"v")
    connection.get_many([b"user/1", b"user/2"])
    assert connection.ask(b"delete user/1") == b"DELETED"
    assert connection.ask(b"stats detail off") == b"OK"
    connection.get(b"user/1")
    connection.send(b"stats detail dump\r\n")
    assert connection.lines_until() == [b"PREFIX user get 2 hit 1 set 1 del 1"]


@pytest.mark.parametrize("classes", [b"all", b"hash"])
@pytest.mark.flags("-o", "no_lru_maintainer")
def test_metadump_lists_every_key_once(connection, classes):
    keys = fill(connection, 20_000)
    connection.set(b"odd/%\x7f", b"value", exptime=1000)
    connection.ask(b"delete " + keys.pop())
    connection.send(b"lru_crawler metadump %s\r\n" % classes)
    items = [fields(line) for line in connection.lines_until()]
    assert sorted(unquote_to_bytes(item[b"key"]) for item in items) == sorted([*keys, b"odd/%\x7f"])
    (odd,) = (item for item in items if item[b"exp"] != b"-1")
    assert abs(int(odd[b"exp"]) - time.time() - 1000) < 60 and odd[b"fetch"] == b"no"
    assert connection.ask(b"mg odd/%\x7f c") == b"HD c" + odd[b"cas"]


@pytest.mark.targets("micad", "proxy")
def test_mgdump_lists_keys_as_commands(connection):
    keys = fill(connection, 3000)
    assert connection.ask(b"ms YSBi 1 b\r\nv") == b"HD"
    connection.send(b"lru_crawler mgdump all\r\n")
    assert sorted(connection.lines_until(b"EN")) == sorted(b"mg " + key for key in [*keys, b"YSBi b"])


@pytest.mark.flags("-o", "no_lru_maintainer")
def test_a_dump_that_is_not_read_stalls_nobody(server, connection):
    keys = fill(connection, 40_000, prefix=b"k" * 200)
    with server.connect() as dumper:
        dumper.send(b"lru_crawler metadump all\r\n")
        first = dumper.line()
        assert len(connection.get_many(keys[:100])) == 100
        assert len({first, *dumper.lines_until()}) == len(keys)


@pytest.mark.flags("-o", "no_lru_maintainer")
def test_cachedump_shows_sizes_up_to_a_limit(connection):
    keys = fill(connection, 10, b"abc")
    connection.send(b"stats cachedump 1 0\r\nstats cachedump 1 4\r\nstats cachedump 40 0\r\n")
    assert sorted(connection.lines_until()) == [b"ITEM %s [3 b; 0 s]" % key for key in keys]
    assert [len(connection.lines_until()) for _ in range(2)] == [4, 0]


@pytest.mark.flags("-o", "track_sizes")
def test_sizes_follow_stores_and_deletes(connection):
    def sizes():
        connection.send(b"stats sizes\r\n")
        return sorted((int(line.split()[1]), int(line.split()[2])) for line in connection.lines_until())

    fill(connection, 3, b"s" * 10, prefix=b"small")
    large = fill(connection, 2, b"l" * 1000, prefix=b"large")
    (small_bytes, small_count), (large_bytes, large_count) = sizes()
    assert (small_count, large_count) == (3, 2)
    assert 10 < small_bytes <= 96 and 1000 < large_bytes <= 1088

    assert connection.ask(b"delete " + large[0]) == b"DELETED"
    assert sizes() == [(small_bytes, 3), (large_bytes, 1)]


def next_event(watcher, cause):
    """memcached's workers learn of a watcher a moment after it is told OK, so `cause` is repeated."""

    def arrived():
        cause()
        return bool(select.select([watcher.socket], [], [], 0.1)[0])

    wait_until(arrived, "an event is logged")
    return fields(watcher.line())


def test_watch_shows_fetches_and_mutations(server, connection):
    fetches, mutations = server.connect(), server.connect()
    assert (fetches.ask(b"watch fetchers"), mutations.ask(b"watch mutations")) == (b"OK", b"OK")
    event = next_event(mutations, lambda: connection.set(b"a/b", b"v"))
    assert (
        event.items()
        >= {b"type": b"item_store", b"key": b"a%2Fb", b"status": b"stored", b"cmd": b"set"}.items()
    )
    event = next_event(fetches, lambda: connection.get(b"a/b"))
    assert event.items() >= {b"type": b"item_get", b"key": b"a%2Fb"}.items()


@pytest.mark.targets("memcached", "micad")
@pytest.mark.flags("-m", 8)
def test_watch_shows_evictions(server, connection):
    watcher = server.connect()
    assert watcher.ask(b"watch evictions") == b"OK"
    event = next_event(watcher, lambda: fill(connection, 3000, bytes(5000)))
    assert event[b"type"] == b"eviction" and event[b"key"].startswith(b"key%3A")


def test_a_delayed_flush_takes_what_is_stored_by_then(connection):
    connection.set(b"before", b"v")
    assert connection.ask(b"flush_all 4") == b"OK"
    connection.set(b"meanwhile", b"v")
    assert len(connection.get_many([b"before", b"meanwhile"])) == 2
    wait_until(lambda: not connection.get_many([b"before", b"meanwhile"]), "both are flushed", 10)
    wait_until(lambda: connection.set(b"after", b"v") or connection.get(b"after"), "new items stay", 5)


@pytest.mark.flags("-m", 8)
def test_cache_memlimit_makes_room(connection):
    assert connection.ask(b"cache_memlimit 1").startswith(b"MEMLIMIT_TOO_SMALL")
    assert connection.ask(b"cache_memlimit 40") == b"OK"
    assert connection.stat("limit_maxbytes") == 40 << 20
    keys = fill(connection, 4000, bytes(5000))
    assert len(connection.get_many(keys)) == len(keys)


@pytest.mark.flags(front=["-F", "-X", "-W"])
def test_flushes_dumps_and_watching_can_be_forbidden(server, connection):
    connection.set(b"k", b"v")
    assert connection.ask(b"flush_all") == b"CLIENT_ERROR flush_all not allowed"
    assert binary.ask(server.connect(), binary.request(Opcode.FLUSH)).status == Status.AUTH_ERROR
    assert connection.ask(b"stats cachedump 1 0") == b"CLIENT_ERROR stats cachedump not allowed"
    assert connection.ask(b"lru_crawler metadump all") == b"ERROR metadump not allowed"
    assert connection.ask(b"watch") == b"CLIENT_ERROR watch commands not allowed"
    assert connection.ask(b"shutdown").endswith(b"ERROR: shutdown not enabled")
    assert connection.get(b"k") == b"v"


@pytest.mark.parametrize("command", [b"shutdown", b"shutdown graceful"])
@pytest.mark.flags(front=["-A"])
def test_shutdown_stops_the_process(server, connection, command):
    connection.send(command + b"\r\n")
    assert connection.rest() == b""
    assert server.process.wait() == 0


@pytest.mark.flags(front=["-o", "idle_timeout=2"])
def test_only_idle_connections_time_out(server, connection):
    idle = server.connect()
    assert idle.ask(b"mn") == b"MN"
    wait_until(lambda: connection.stat("idle_kicks") == 1, "the idle client is dropped")
    assert idle.rest() == b""
