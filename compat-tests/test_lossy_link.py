"""The proxy and a node in a network namespace of their own, where datagrams are lost and doubled."""

import json
import os
import random
import time

import pytest

from harness import Connection, program, run, wait_until

FAULTS = """
table ip faults {
  chain arriving {
    type filter hook input priority 0; meta l4proto udp numgen random mod 100 < 5 counter drop;
  }
  chain leaving {
    type filter hook output priority 0;
    meta l4proto udp numgen random mod 100 < 5 counter dup to 127.0.0.1 device lo;
  }
}
"""

COMMANDS = 2000


@pytest.fixture
def inside(lab, tmp_path):
    """The words that run a program in the faulty namespace."""
    as_root = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    holder = lab.spawn(
        "unshare", *as_root, "--net", "sh", "-c", "ip link set lo up && echo up && exec sleep 600"
    )
    wait_until(lambda: holder.output() or not holder.running(), "the namespace exists")
    assert holder.output() == "up\n"

    as_root = ["--user", "--preserve-credentials"] if as_root else []
    words = ["nsenter", "--target", holder.pid, *as_root, "--net"]
    rules = tmp_path / "faults.nft"
    rules.write_text(FAULTS)
    run(*words, "nft", "--file", rules)
    return words


@pytest.mark.targets("proxy")
def test_pipelined_writes_apply_once_and_in_order_and_a_large_value_stays_whole(lab, inside, tmp_path):
    # Unix sockets reach into the namespace, and its ports are nobody else's.
    node, proxy = str(tmp_path / "node"), str(tmp_path / "proxy")
    lab.spawn(*inside, program("micad"), "-t", 2, "-s", node, "--native-port", 7000, listens=node)
    lab.spawn(
        *inside, program("mica-proxy"), "-t", 1, "-s", proxy, "--server", "127.0.0.1:7000", listens=proxy
    )
    start = time.monotonic()

    with Connection(proxy) as connection:
        connection.set(b"counter", b"0")
        connection.set(b"log", b"")
        pieces = [b"%d," % number for number in range(1, COMMANDS + 1)]
        connection.send(
            b"".join(b"incr counter 1\r\nappend log 0 0 %d\r\n%s\r\n" % (len(p), p) for p in pieces)
        )
        for number in range(1, COMMANDS + 1):
            assert (connection.line(), connection.line()) == (b"%d" % number, b"STORED")
        assert connection.get(b"counter") == b"%d" % COMMANDS
        assert connection.get(b"log") == b"".join(pieces)

        # The kernel sends a run of datagrams as one packet, so it takes several values to meet faults.
        for seed in range(5):
            value = random.Random(seed).randbytes(1_000_000)
            connection.set(b"large", value)
            assert connection.get(b"large") == value

    assert time.monotonic() - start < 20
    entries = json.loads(run(*inside, "nft", "--json", "list", "ruleset"))["nftables"]
    steps = [step for entry in entries for step in entry.get("rule", {}).get("expr", [])]
    lost, doubled = (step["counter"]["packets"] for step in steps if "counter" in step)
    assert lost > 10 and doubled > 10
