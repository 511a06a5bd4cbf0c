"""The proxy and a node in a network namespace of their own, where datagrams are lost and doubled."""

import json
import random
import time

import pytest

from harness.network import Namespace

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


@pytest.mark.targets("proxy")
def test_pipelined_writes_apply_once_and_in_order_and_a_large_value_stays_whole(lab):
    host = Namespace(lab)
    host.firewall(FAULTS)
    host.serve("micad", "-t", 2, "--native-port", 7000)
    _, connection = host.proxy("--server", "127.0.0.1:7000")
    start = time.monotonic()

    with connection:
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
    entries = json.loads(host.run("nft", "--json", "list", "ruleset"))["nftables"]
    steps = [step for entry in entries for step in entry.get("rule", {}).get("expr", [])]
    lost, doubled = (step["counter"]["packets"] for step in steps if "counter" in step)
    assert lost > 10 and doubled > 10
