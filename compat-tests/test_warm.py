"""`mica warm` copies memcached and micad into a server or a pool."""

import base64
import json
import random
import time

import pytest

from harness import program, run, wait_until

pytestmark = pytest.mark.targets("memcached", "micad")

DAY = 24 * 60 * 60


def words(source, nodes, *flags):
    servers = (word for node in nodes for word in ("--server", node.native_endpoint))
    return [program("mica"), *servers, "warm", "--from", source.endpoint, "--json", *flags]


def warm(source, nodes, *flags, under=(), **how):
    """The summary, and what was told besides."""
    lines = run(*under, *words(source, nodes, *flags), **how).splitlines()
    [summary] = (json.loads(line) for line in lines if line.startswith("{"))
    # memcached starts crawls of its own.
    return summary, "\n".join(line for line in lines if line[0] != "{" and "crawler is busy" not in line)


def spelled(key):
    return key if key.isalnum() else base64.b64encode(key)


def binary(key):
    return b"" if key.isalnum() else b" b"


def store(server, items):
    """Takes each key's value, flags and exptime."""
    with server.connect() as connection:
        for key, (value, flags, exptime) in items.items():
            head = b"ms %s %d F%d T%d q%s" % (spelled(key), len(value), flags, exptime, binary(key))
            connection.send(b"%s\r\n%s\r\n" % (head, value))
        assert connection.ask(b"mn") == b"MN"


def read(connection, key):
    """The value, the flags and the TTL."""
    line = connection.ask(b"mg %s v f t%s" % (spelled(key), binary(key))).split()
    return (connection.read(int(line[1]) + 2)[:-2], int(line[2][1:]), int(line[3][1:])) if line[1:] else None


def plain_items(count, value=b"x"):
    return {b"%d" % number: (value, 0, 0) for number in range(count)}


def test_values_flags_and_ttls_reach_their_nodes_of_a_pool_whatever_the_keys(lab, server):
    rng = random.Random(1)
    keys = [b"k" * 250, b"100%", b"%41", b"a+b", b"a b", b"\r\nEND\r\n", b"\0", b"\t\x7f", "zoë".encode()]
    keys += [rng.randbytes(rng.randint(4, 180)) for _ in range(2000)]
    sizes = [0, 1, 100, 5000] * 100 + [1_000_000]
    ttls = [0, 1000, 40 * DAY]
    expected = {
        key: (rng.randbytes(rng.choice(sizes)), rng.getrandbits(32), rng.choice(ttls)) for key in keys
    }
    started = int(time.time())
    store(server, {key: (*rest, ttl + started * (ttl > 30 * DAY)) for key, (*rest, ttl) in expected.items()})
    nodes = [lab.micad(native=True) for _ in range(2)]

    summary, told = warm(server, nodes)
    assert (summary["listed"], summary["copied"], told) == (len(keys), len(keys), "")
    assert summary["copied_bytes"] == sum(len(key) + len(item[0]) for key, item in expected.items())
    with lab.proxy(nodes, "--node-timeout", 20).connect() as connection:
        for key, (value, flags, ttl) in expected.items():
            *copy, left = read(connection, key)
            assert copy == [value, flags]
            assert abs(left - ttl) <= time.time() - started + 3 if ttl else left == -1
    with server.connect() as connection:
        assert connection.ask(b"mg %s h" % keys[0]) == b"HD h0"


def test_a_newer_write_wins_and_long_ttls_are_capped_unevenly(lab, server):
    store(server, plain_items(200) | {b"short": (b"x", 0, 300), b"long": (b"x", 0, DAY)})
    node = lab.micad(native=True)
    store(node, {b"0": (b"newer", 7, 0)})
    summary, _ = warm(server, [node], "--max-ttl", 4000, "--rate", 400)
    assert (summary["copied"], summary["already_present"]) == (201, 1)
    assert summary["seconds"] > 0.49
    with node.connect() as connection:
        assert read(connection, b"0") == (b"newer", 7, -1)
        assert 200 < read(connection, b"short")[2] <= 300
        ttls = [read(connection, key)[2] for key in [b"long", *plain_items(200)] if key != b"0"]
    assert 1900 < min(ttls) < 2500 and 3400 < max(ttls) <= 4000


def test_stale_items_and_placeholders_stay_behind_and_a_client_still_wins_the_lease(lab, server):
    store(server, plain_items(2))
    with server.connect() as connection:
        assert connection.ask(b"md 0 I") == b"HD"
        assert connection.ask(b"mg absent N300") == b"HD W"
        summary, _ = warm(server, [lab.micad(native=True)])
        assert (summary["copied"], summary["invalidated"]) == (1, 2)
        assert connection.ask(b"mg 0") == b"HD X W"


def test_items_that_the_target_cannot_take_are_told_and_the_rest_are_copied(lab, start):
    source = start("-I", "4m", "-m", 128)
    sizes = {b"over": 3 << 20, b"barely": (1 << 20) - 1}
    store(source, plain_items(100) | {key: (bytes(size), 0, 0) for key, size in sizes.items()})
    summary, told = warm(source, [lab.micad(native=True)])
    assert summary["too_large"] >= 1 and summary["copied"] == 102 - summary["too_large"]
    assert "larger than the target's -I allows" in told

    store(source, plain_items(400, bytes(100_000)))
    summary, told = warm(source, [lab.micad("-m", 16, "-M", native=True)])
    assert summary["no_room"] > 200 and "the target is full" in told
    summary, told = warm(source, [lab.micad("-m", 16, native=True)])
    assert summary["target_evictions"] > 200 and "is its -m too small?" in told


def test_memory_does_not_grow_with_the_source(lab, start, tmp_path):
    source = start("-m", 512)
    store(source, plain_items(500, bytes(500_000)))
    with source.connect() as connection:
        connection.send(b"".join(b"ms %0250d 1 q\r\nx\r\n" % number for number in range(100_000)))
        assert connection.ask(b"mn") == b"MN"
    node = lab.micad("-m", 512, native=True)
    summary, _ = warm(source, [node], under=["prlimit", f"--data={128 << 20}"], env={"TMPDIR": str(tmp_path)})
    assert summary["copied"] == 100_500
    assert not list(tmp_path.glob("mica-warm*"))
    assert "TMPDIR" in run(*words(source, [node]), env={"TMPDIR": str(tmp_path / "absent")}, status=5)


def test_an_empty_source_is_no_error_and_one_that_hides_its_keys_is(lab, start):
    node = lab.micad(native=True)
    assert warm(start(), [node])[0]["listed"] == 0
    assert "without -X" in warm(start("-X"), [node], status=5)[1]


def test_a_node_that_is_down_is_named_before_or_during_the_copy(lab, server):
    store(server, plain_items(100_000))
    nodes = [lab.micad(native=True) for _ in range(2)]
    tool = lab.spawn(*words(server, nodes, "--rate", 2000, "--timeout", 3))
    with nodes[1].connect() as connection:
        wait_until(lambda: connection.stat("curr_items"), "the copy has begun")
    nodes[1].process.kill()
    assert tool.wait(60) == 5
    assert "the copy is incomplete" in tool.output() and nodes[1].native_endpoint in tool.output()
    assert nodes[1].native_endpoint in run(*words(server, nodes[1:], "--timeout", 1), status=3)


@pytest.mark.targets("memcached")
def test_memcacheds_crawler_is_waited_for(lab, server):
    store(server, plain_items(100_000))
    with server.connect() as connection:
        assert connection.ask(b"lru_crawler sleep 1000000") == b"OK"
        wait_until(lambda: connection.ask(b"lru_crawler crawl all") == b"OK", "a slow crawl has begun")
        tool = lab.spawn(*words(server, [lab.micad(native=True)]))
        wait_until(lambda: "crawler is busy" in tool.output(), "the tool waits")
        assert connection.ask(b"lru_crawler sleep 100") == b"OK"
    assert tool.wait(60) == 0 and '"copied":100000' in tool.output()
