"""What a full cache keeps, beside memcached, and what an empty one costs."""

import json
import re
from pathlib import Path

import pytest

from harness.process import free_ports, run, wait_until
from harness.programs import program
from harness.servers import LOOPBACK

pytestmark = pytest.mark.targets("micad")

# Values four times the usual size make the same traffic a quarter as long.
SHORT = ["--counted-bytes", 4000, "--other-bytes", 4000]
WORKLOADS = {
    "sessions": SHORT,
    "tokens": ["--other-bytes", 4000],
    "idle-sessions": [],
    "warm-up": SHORT,
    "shifting": SHORT,
    "sliding": SHORT,
    "recency": SHORT,
    "lists": SHORT,
    "rewrites": [],
}


def miss_percent(server, workload, *flags):
    words = ["--json", "--server", server.endpoint, "bench", "hit-ratio", "--workload", workload, *flags]
    return 100 * json.loads(run(program("mica"), *words))["miss_ratio"]


@pytest.mark.parametrize("workload", WORKLOADS)
def test_ordinary_traffic_misses_at_most_a_point_more_than_on_memcached(lab, workload):
    flags = WORKLOADS[workload]
    theirs = miss_percent(lab.memcached("-m", 32), workload, *flags)
    for threads in 1, 16:
        assert miss_percent(lab.micad("-m", 32, "-t", threads), workload, *flags) <= theirs + 1


def test_mixed_sizes_miss_less_than_on_memcached(lab):
    # With less memory, memcached's first page for each class takes it far past its limit.
    theirs, ours = (miss_percent(start("-m", 64), "mixed-sizes") for start in (lab.memcached, lab.micad))
    assert ours <= 0.91 * theirs


def test_the_released_default_loses_sessions_and_still_works(lab):
    assert 50 < miss_percent(lab.micad("-m", 32, "--eviction", "s3fifo"), "sessions", *SHORT) < 100
    with lab.micad("-M", "--eviction", "s3fifo").connect() as connection:
        assert connection.ask(b"set k 0 0 1\r\nv") == b"STORED"


@pytest.mark.parametrize("limit", [65536, "900g"])
def test_an_empty_server_is_small_whatever_its_limit(lab, limit):
    server = lab.micad("-m", limit, "-t", 4)
    with server.connect() as connection:
        assert connection.ask(b"set k 0 0 1\r\nv") == b"STORED"
    assert server.process.resident_mib() < 32


def test_a_limit_beyond_the_machine_is_warned_of(lab):
    assert "lower -m" in lab.micad("-m", "60000g").process.output()
    assert "lower -m" not in lab.micad("-m", 64).process.output()


def test_address_space_is_committed_and_dumped_only_as_it_is_used(lab):
    def mebibytes(is_wanted):
        smaps = Path(f"/proc/{server.process.pid}/smaps").read_text()
        areas = re.findall(r"^Size: +(\d+) kB.*?^VmFlags:([^\n]*)", smaps, re.MULTILINE | re.DOTALL)
        return sum(int(size) for size, flags in areas if is_wanted(flags.split())) / 1024

    server = lab.micad("-m", 64, "-t", 4)
    assert mebibytes(lambda flags: "wr" in flags) < 64
    miss_percent(server, "warm-up", *SHORT)
    assert 64 < mebibytes(lambda flags: "wr" in flags) < 128
    assert mebibytes(lambda flags: "rd" in flags and "dd" not in flags) < 192


@pytest.mark.parametrize("allowed_mib", [*range(160, 240, 7), 300, 450, 700, 1130, 1160, 1200, 1300])
def test_a_server_starts_and_fills_under_any_limit_on_address_space_that_it_fits(lab, allowed_mib):
    port = free_ports()
    words = [program("micad"), "-u", "root", "-m", 64, "-l", LOOPBACK, "-p", port]
    process = lab.spawn("prlimit", f"--as={allowed_mib << 20}", *words, listens=(LOOPBACK, port))
    wait_until(lambda: "is serving" in process.output(), "it serves")
    words = ["--json", "--server", f"{LOOPBACK}:{port}", "bench", "memory", "--value-bytes", 100_000]
    assert json.loads(run(program("mica"), *words))["items"] > 600


@pytest.mark.targets("memcached", "micad", "proxy")
def test_item_statistics_give_ages(connection):
    assert connection.ask(b"set k 0 0 1\r\nv") == b"STORED"
    connection.send(b"stats items\r\n")
    names = {line.split()[1].split(b":")[-1] for line in connection.lines_until()}
    assert {b"age", b"evicted_time"} <= names
