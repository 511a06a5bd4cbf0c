"""Mixed load through all three ways in gives no wrong value, and memory stays flat.

compat-tests/soak runs the long form, by setting SOAK_SECONDS.
"""

import json
import os
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import program, run
from harness.soak import Soaker

SECONDS = int(os.environ.get("SOAK_SECONDS", 15))
SAMPLES = 30


def load_natively(node, until):
    """Each run is a new client, with new channels. It fails on a wrong value."""
    tally = Counter()
    while time.monotonic() < until:
        load = "--keys 20000 --value-bytes 300 --get-percent 70 --rate 20000 --seconds 2 --json"
        output = run(program("mica"), "--server", node.native_endpoint, "bench", "native", *load.split())
        report = json.loads(output[output.index("{") :])
        tally["native operations"] += report["operations"]
        tally["native runs with hits"] += report["hit_ratio"] > 0
    return tally


@pytest.mark.timeout(SECONDS + 120)
@pytest.mark.targets("proxy")
def test_a_soak_shows_no_wrong_value_and_flat_memory(lab):
    node = lab.micad("-m", 16, native=True)
    proxy = lab.proxy([node])
    until = time.monotonic() + SECONDS

    with ThreadPoolExecutor(5) as pool:
        loads = [pool.submit(Soaker(name, [node, proxy]).run, until) for name in range(4)]
        loads.append(pool.submit(load_natively, node, until))
        samples = []
        while len(samples) < SAMPLES and not any(load.done() and load.exception() for load in loads):
            time.sleep(SECONDS / SAMPLES)
            samples.append((node.process.resident_mib(), proxy.process.resident_mib()))
        if len(samples) < SAMPLES:  # Ends the other loads, so that the failure shows now.
            failure = next(load.exception() for load in loads if load.done() and load.exception())
            lab.close()
            raise failure
        tally = sum((load.result() for load in loads), Counter())

    for name in ("evictions", "reclaimed"):
        tally[name] = node.connect().stat(name)
    print(dict(tally))
    hits = ("hits on micad", "hits on proxy", "native runs with hits")
    for what in (*hits, "increments", "evictions", "reclaimed", "reads of expired keys"):
        assert tally[what] > 0, what
    assert tally["connections to micad"] > 1 and tally["connections to proxy"] > 1

    third = SAMPLES // 3
    for name, resident_mib in zip(("micad", "mica-proxy"), zip(*samples, strict=True), strict=True):
        middle, last = max(resident_mib[third : 2 * third]), max(resident_mib[2 * third :])
        print(f"{name}: at most {middle:.1f} MiB resident in the middle third, {last:.1f} in the last")
        assert last < middle + 8
