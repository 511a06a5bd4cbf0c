"""`-o ext_path`: values on a real file, by every way in, and faults around the disk."""

import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import free_ports, program, run, wait_until
from harness.connection import Connection
from harness.faults import small_disk, traced
from harness.servers import LOOPBACK

pytestmark = pytest.mark.targets("micad")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "flash"


def flags(path, size="128m", *options):
    return ["-m", 8, "-I", "2m", "-o", ",".join([f"ext_path={path}:{size}", "ext_page_size=8", *options])]


def value(number, size):
    return (b"%010d" % number * (size // 10 + 1))[:size]


def fill(connection, numbers, size):
    for n in numbers:
        connection.send(b"set k%d 5 0 %d noreply\r\n%s\r\n" % (n, size, value(n, size)))
    assert connection.ask(b"mn") == b"MN"


def count_right(connection, numbers, size):
    found = connection.get_many([b"k%d" % number for number in numbers])
    assert all(stored == value(int(key[1:]), size) for key, stored in found)
    return len(found)


def faulty(lab, injection, path, *more):
    port = free_ports()
    words = [program("micad"), "-u", "root", "-l", LOOPBACK, "-p", port, "-t", 2, *flags(path), *more]
    process = traced(lab, injection, *words, listens=(LOOPBACK, port), only=path)
    return process, (LOOPBACK, port)


@pytest.mark.targets("micad", "proxy")
@pytest.mark.parametrize(
    ("mode", "size"), [("crcw", 4000), ("erew", 20_000), ("crew", 100_000), ("erew", 1_500_000)]
)
def test_writers_at_full_speed_lose_nothing(start, path, mode, size):
    server = start(*flags(path, "128m", "ext_wbuf_size=1"), "--mode", mode, front=["-I", "2m"])
    shares = [range(first, 40_000_000 // size, 4) for first in range(4)]

    def work(numbers):
        with server.connect() as connection:
            fill(connection, numbers, size)
            return count_right(connection, numbers, size)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, shares)) == [len(numbers) for numbers in shares]
    with server.connect() as connection:
        stats = connection.stats()
    assert stats["evictions"] == stats["miss_from_extstore"] == "0"
    assert int(stats["get_extstore"]) > len(shares[0])
    assert 25_000_000 < int(stats["extstore_bytes_used"]) <= int(stats["extstore_bytes_written"])


@pytest.mark.targets("micad", "proxy")
@pytest.mark.parametrize("mode", ["erew", "crcw"])
def test_a_pipeline_keeps_its_order_around_reads_from_the_disk(start, path, mode):
    with start(*flags(path), "--mode", mode).connect() as connection:
        fill(connection, range(10_000), 2000)
        steps = b"append kN 0 0 1\r\n!\r\nmg kN s\r\nset kN 0 0 1\r\n7\r\nincr kN 1\r\n"
        connection.send(b"".join(steps.replace(b"N", b"%d" % number) for number in range(200)))
        assert [connection.line() for _ in range(800)] == [b"STORED", b"HD s2001", b"STORED", b"8"] * 200
        connection.send(
            b"".join(b"get k%d\r\ndelete k%d\r\nget k%d\r\n" % (n, n, n) for n in range(200, 400))
        )
        for number in range(200, 400):
            assert connection.values() == [(b"k%d" % number, value(number, 2000))]
            assert (connection.line(), connection.values()) == (b"DELETED", [])


def test_the_native_tool_reads_from_flash_and_shows_it(lab, path):
    server = lab.micad(*flags(path), native=True)
    with server.connect() as connection:
        fill(connection, range(2000), 10_000)
    tool = [program("mica"), "--server", server.native_endpoint]
    assert run(*tool, "get", "k0").strip().encode() == value(0, 10_000)
    flash = json.loads(run(*tool, "--json", "top", "--count", 1, "--interval", 0.1))["flash"]
    assert flash["limit_bytes"] == 128 << 20 and flash["used_bytes"] > 10_000_000


@pytest.mark.targets("micad", "proxy")
def test_the_extstore_command_changes_what_goes_to_flash(start, path):
    with start(*flags(path)).connect() as connection:
        fill(connection, range(10), 100)
        fill(connection, range(10, 15), 1000)
        for command, objects in (b"item_age 0", 5), (b"item_size 100", 15):
            assert connection.ask(b"extstore " + command) == b"OK"
            wait_until(lambda: connection.stat("extstore_objects_used") == objects, "values move")  # noqa: B023
        assert connection.stats("settings")["ext_item_size"] == "100"
        assert connection.ask(b"extstore max_frag 0.5") == b"OK"
        assert connection.ask(b"extstore item_size big") == b"ERROR"
        assert count_right(connection, range(10), 100) == 10


def test_a_restart_keeps_both_tiers_and_a_crash_neither(lab, path, tmp_path):
    words = [*flags(path, "32m", f"ext_path={path}2:32m"), "-e", tmp_path / "cache"]
    server = lab.micad(*words)
    with server.connect() as connection:
        fill(connection, range(5000), 10_000)
    for ending, expected in (signal.SIGTERM, 5000), (signal.SIGKILL, 0):
        server.process.signal(ending)
        server.process.wait()
        server = lab.micad(*words, "-o", "ext_recache_rate=0")
        with server.connect() as connection:
            assert count_right(connection, range(5000), 10_000) == expected


@pytest.mark.parametrize("size", [1000, 700_000])
def test_extstores_file_is_taken_over(lab, path, size):
    theirs = lab.memcached(
        "-m", 64, "-o", f"ext_page_size=8,ext_path={path}:64m,ext_wbuf_size=2,ext_item_age=1"
    )
    with theirs.connect() as connection:
        fill(connection, range(6_000_000 // size), size)
        wait_until(lambda: path.stat().st_blocks > 2048, "memcached has written")
    theirs.process.kill()

    ours = lab.micad(*flags(path))
    wait_until(lambda: "is serving" in ours.process.output(), "it serves")
    assert path.read_bytes()[:8] == b"MICAFLSH"


def test_a_path_that_cannot_be_used_stops_the_start(path, tmp_path):
    path.write_text("my notes")
    for place, cause in (path, "left alone"), (tmp_path, "directory"), (tmp_path / "no/file", "No such file"):
        output = run(program("micad"), "-p", free_ports(), *flags(place), status=1)
        assert str(place) in output and cause in output
    assert path.read_text() == "my notes"


def test_a_server_that_waits_for_the_file_takes_no_clients(lab, path):
    lab.micad(*flags(path))
    port = free_ports()
    second = lab.spawn(program("micad"), "-u", "root", "-l", LOOPBACK, "-p", port, *flags(path))
    assert second.wait() == 1
    assert "a server uses it" in second.output() and "listening" not in second.output()


def test_a_full_disk_gives_counted_misses_and_a_restart_keeps_the_rest(lab, tmp_path):
    path = small_disk(lab, tmp_path / "disk", "8m") / "flash"
    words = [*flags(path), "-e", tmp_path / "cache"]
    server = lab.micad(*words)
    with server.connect() as connection:
        fill(connection, range(4000), 10_000)
        found = count_right(connection, range(4000), 10_000)
        assert 1400 < found == 4000 - connection.stat("miss_from_extstore") < 3000
        assert connection.stat("extstore_io_errors") > 0
    assert "No space left" in server.process.output()
    server.process.signal(signal.SIGTERM)
    server.process.wait()
    with lab.micad(*words).connect() as connection:
        assert count_right(connection, range(500), 10_000) == 500


def test_a_read_error_is_a_counted_miss_and_the_item_is_gone(lab, path):
    process, address = faulty(lab, "pread64:error=EIO:when=3+", path, "-o", "ext_threads=1")
    with Connection(address) as connection:
        fill(connection, range(3000), 10_000)
        wait_until(lambda: connection.stat("extstore_io_queue") == 0, "all is written")
        assert count_right(connection, range(10), 10_000) == 2
        assert connection.stat("extstore_io_errors") == connection.stat("miss_from_extstore") == 8
        assert connection.ask(b"add k9 0 0 1\r\nv") == b"STORED"
    assert "Input/output error" in process.output()


@pytest.mark.parametrize("mode", ["erew", "crcw"])
def test_a_stalled_read_holds_up_only_its_own_client_and_then_misses(lab, path, mode):
    process, address = faulty(
        lab, "pread64:delay_enter=20s:when=3+", path, "-o", "ext_threads=1", "--mode", mode
    )
    with Connection(address) as reader:
        fill(reader, range(3000), 10_000)
        wait_until(lambda: reader.stat("extstore_io_queue") == 0, "all is written")
        assert count_right(reader, range(2), 10_000) == 2
        # Connections go to the cores in turn, so one of these shares the reader's.
        others = [Connection(address) for _ in range(2)]
        reader.send(b"get k2 k3 k4 k5\r\n")
        wait_until(lambda: others[0].stat("extstore_io_queue") > 0, "the read has begun")
        for other in others:
            assert count_right(other, range(2990, 3000), 10_000) == 10
            assert other.stat("extstore_io_queue") > 0
        assert (reader.values(), reader.stat("extstore_stall_drops")) == ([], 4)
    process.kill()


def test_writers_wait_a_second_for_a_stalled_disk_and_then_evict(lab, path):
    process, address = faulty(lab, "pwrite64:delay_enter=20s:when=2+", path)
    with Connection(address) as connection:
        start = time.monotonic()
        fill(connection, range(4000), 10_000)
        assert time.monotonic() - start >= 1
        assert connection.stat("extstore_stall_drops") == connection.stat("evictions") > 1000
        assert count_right(connection, range(4000), 10_000) == 4000 - connection.stat("evictions")
    assert "stalled" in process.output()
    process.kill()
