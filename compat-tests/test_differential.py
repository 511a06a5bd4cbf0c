"""Seeded random streams, cut at random bytes, get the same replies as from memcached.

Against memcached 1.6.45 (MEMCACHED=path) the streams hold everything; against an older one, only
what both versions answer alike. DIFFERENTIAL_SEEDS=N runs N seeds of each case in place of one.
"""

import itertools
import os
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.differential import DIALECTS, compare

BATCHES = 400
SEEDS = range(int(os.environ.get("DIFFERENTIAL_SEEDS", 1)))


@pytest.fixture(params=SEEDS)
def agree(lab, request):
    # With its background threads, memcached's flush_all can miss an item that they hold.
    reference = lab.memcached("-m", 256, "-o", "no_lru_maintainer,no_lru_crawler")

    def check(subject, dialects=DIALECTS):
        seed = zlib.crc32(request.node.name.encode())
        compared = compare(reference, subject, list(dialects), seed, BATCHES)
        assert all(compared[dialect] > BATCHES for dialect in dialects)

    return check


@pytest.mark.targets("memcached")
def test_memcached_agrees_with_itself(agree, start):
    agree(start("-m", 256, "-o", "no_lru_maintainer,no_lru_crawler"))


@pytest.mark.targets("micad", "proxy", "external")
@pytest.mark.parametrize("dialects", [*DIALECTS, "+".join(DIALECTS)])
def test_replies_agree(agree, server, dialects):
    agree(server, dialects.split("+"))


@pytest.mark.targets("micad", "proxy")
@pytest.mark.parametrize(
    "flags",
    [
        "-t 1",
        "--mode erew -t 2",
        "--mode erew -t 5",
        "--mode crew -t 3",
        "--mode crcw -t 4",
        "-M --mode erew",
        "-M --mode crcw",
    ],
)
def test_replies_agree_in_every_mode(agree, start, flags):
    agree(start(*flags.split()))


@pytest.mark.targets("proxy")
def test_replies_agree_through_a_pool_of_three(agree, lab):
    agree(lab.proxy([lab.micad("-t", threads, native=True) for threads in (1, 2, 3)]))


@pytest.mark.targets("micad", "proxy")
@pytest.mark.parametrize("mode", ["erew", "crew", "crcw"])
def test_replies_agree_with_values_on_flash(agree, start, mode, tmp_path):
    options = f"ext_path={tmp_path / 'flash'}:1g,ext_item_size=0,ext_item_age=0,ext_wbuf_size=1"
    server = start("--mode", mode, "-o", options)
    finished = threading.Event()

    def keep_sending_values():
        # Each change of the age starts a search for idle values at once.
        for age in itertools.cycle([b"0", b"1"]):
            assert connection.ask(b"extstore item_age " + age) == b"OK"
            if finished.wait(0.001):
                return

    with server.connect() as connection, ThreadPoolExecutor() as pool:
        sender = pool.submit(keep_sending_values)
        try:
            agree(server)
        finally:
            finished.set()
        sender.result()
        assert connection.stat("get_extstore") > 100
