"""Released programs work with today's node and the reverse, with the same exit codes and JSON."""

import json
import random
import signal
import subprocess

import pytest

from harness import free_ports, run, wait_until

from .builds import MIXES, RELEASED, TODAY

mixes = pytest.mark.parametrize(("build", "node_build"), MIXES.values(), ids=MIXES)

# A session with the tool, and the exit code of each step.
STEPS = [
    ("set key value --flags 7 --ttl 600", 0),
    ("set key other --add", 1),
    ("set key other --cas 4000000000", 1),
    ("set \udcff \udcfe", 0),
    ("get key \udcff", 0),
    ("get key absent", 1),
    *((f"stats {group}", 0) for group in ("general", "settings", "items", "slabs", "cores")),
    ("delete key", 0),
    ("delete key", 1),
    ("get " + "k" * 251, 2),
    ("get --no-such-flag", 2),
    ("set key " + "v" * 2000, 5),
]


def fields(value, path=""):
    """The path and type of every field. A null is a ratio of nothing."""
    if isinstance(value, dict):
        return {field for name, inner in value.items() for field in fields(inner, f"{path}.{name}")}
    if isinstance(value, list):
        return {f"{path}[]"} | {field for inner in value for field in fields(inner, f"{path}[]")}
    return {f"{path}: {'number' if type(value) in (int, float, type(None)) else type(value).__name__}"}


def tool(build, server, words, status, timeout_seconds=30):
    argv = [build / "mica", "--server", server, "--timeout", str(timeout_seconds), "--json", *words.split()]
    done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, timeout=100)
    assert done.returncode == status, done
    return [json.loads(line) for line in done.stdout.splitlines()]


def session(build, lab):
    """What each step prints."""
    node = lab.micad("-I", "1k", native=True)
    server = node.native_endpoint

    def top_with_a_hot_key():
        with node.connect() as connection:
            connection.get_many([b"hot"] * 1000)
        printed = tool(build, server, "top --count 1 --interval 0.05", 0)
        return printed[0]["hot_keys"] and printed

    return {
        **{(words, status): tool(build, server, words, status) for words, status in STEPS},
        "top": wait_until(top_with_a_hot_key, "a key is hot"),
        "a node that is down": tool(build, f"127.0.0.1:{free_ports()}", "stats", 3, timeout_seconds=0.3),
    }


@mixes
def test_the_tool_keeps_its_exit_codes_and_json_fields(labs, build, node_build):
    released, printed = session(RELEASED, labs[RELEASED]), session(build, labs[node_build])
    for step in released:
        assert fields(released[step]) - fields(printed[step]) == set(), step
    text, binary = printed["get key \udcff", 0]
    assert (text["value"], text["flags"], binary["value_base64"]) == ("value", 7, "/g==")


@mixes
def test_the_tool_exits_with_4_when_a_write_gets_no_answer(labs, build, node_build):
    node = labs[node_build].micad("-t", 1, native=True)
    # Its reports of these fill the pipe, so it cannot finish before they are read.
    keys = [f"{index:0200}" for index in range(2000)]
    argv = [build / "mica", "--server", node.native_endpoint, "--timeout", "3", "--json", "delete", *keys]
    with subprocess.Popen(argv, stdout=subprocess.PIPE) as deleting:
        assert deleting.stdout.readline()
        node.process.signal(signal.SIGSTOP)
        deleting.communicate()
    node.process.signal(signal.SIGCONT)
    assert deleting.returncode == 4


@mixes
def test_the_proxy_serves_from_the_node(labs, build, node_build):
    nodes = [labs[node_build].micad(native=True) for _ in range(2)]
    proxy = labs[build].proxy(nodes, "--node-timeout", 30)
    generator = random.Random(1)
    sizes = [*range(60), 1300, 1500, 9000, 100_000, 1_000_000]
    items = [(b"key%d" % size, generator.randbytes(size)) for size in sizes]

    with proxy.connect() as connection:
        for key, value in items:
            connection.set(key, value)
        assert connection.get_many([b"absent", *dict(items)]) == items
        assert connection.stat("curr_items") == len(items)
        assert connection.ask(b"ma count N0 J41") == b"HD"
        assert connection.ask(b"incr count 1") == b"42"
        assert connection.ask(b"ms count 1 MA\r\n0") == b"HD"
        assert connection.ask(b"mg count s t") == b"HD s3 t-1"
        assert connection.ask(b"delete count") == b"DELETED"
        connection.send(b"lru_crawler mgdump all\r\n")
        assert {line.split()[1] for line in connection.lines_until(b"EN")} == set(dict(items))

    # A fleet that is half upgraded must agree on where each key is.
    with labs[RELEASED].proxy(nodes, "--node-timeout", 30).connect() as connection:
        assert connection.get_many(list(dict(items))) == items
    with proxy.connect() as connection:
        assert connection.ask(b"flush_all") == b"OK"
        assert connection.get_many(list(dict(items))) == []


@pytest.mark.parametrize("build", [RELEASED, TODAY], ids=["released", "today"])
@pytest.mark.targets("micad", "proxy")
def test_the_servers_keep_their_exit_codes(labs, build, target):
    server = labs[build].start(target)
    argv = server.process.argv
    run(*argv, "--version")
    run(*argv, "--no-such-flag", status=2)
    run(*argv, "-t", "many", status=2)
    assert "in use" in run(*argv, status=1)
    server.process.signal(signal.SIGTERM)
    assert server.process.wait() == 0
