"""`-e`: what outlives a stop, and what must never outlive anything."""

import os
import signal
import socket
import tempfile
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from harness import free_ports, program, run, wait_until
from harness.connection import Connection
from harness.faults import small_disk, traced
from harness.servers import LOOPBACK, accepts

pytestmark = pytest.mark.targets("micad")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cache"


def value(number):
    return b"%010d" % number * 100


def fill(connection, items):
    for first in range(0, items, 1000):
        numbers = range(first, min(first + 1000, items))
        connection.send(b"".join(b"set k%d 0 0 1000 noreply\r\n%s\r\n" % (n, value(n)) for n in numbers))
    assert connection.ask(b"mn") == b"MN"


def count_right(connection, items):
    found = connection.get_many([b"k%d" % number for number in range(items)])
    assert all(stored == value(int(key[1:])) for key, stored in found)
    return len(found)


def stop(process, number=signal.SIGTERM, status=0):
    process.signal(number)
    assert process.wait() == status, process.output()


def save(lab, path, items, *flags):
    server = lab.micad("-e", path, *flags)
    with server.connect() as connection:
        fill(connection, items)
    stop(server.process)


def command(port, path, *flags):
    return [program("micad"), "-u", "root", "-l", LOOPBACK, "-p", port, "-t", 2, "-e", path, *flags]


@pytest.mark.parametrize("way", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, b"shutdown"])
def test_any_clean_stop_keeps_values_flags_cas_and_ttls(lab, path, way):
    server = lab.micad("-e", path, "-A")
    with server.connect() as connection:
        connection.set(b"k", b"v", flags=7, exptime=1000)
        before = connection.ask(b"mg k s f c")
        assert connection.stats("settings")["memory_file"] == str(path)
        if isinstance(way, bytes):
            connection.send(way + b"\r\n")
        else:
            server.process.signal(way)
        assert server.process.wait() == 0

    with lab.micad("-e", path).connect() as connection:
        assert connection.ask(b"mg k s f c") == before
        assert 900 < int(connection.ask(b"mg k t").removeprefix(b"HD t")) <= 1000
        assert connection.get(b"k") == b"v"
        assert (connection.stat("restored_items"), connection.stat("total_items")) == (1, 0)


def test_the_cache_goes_through_every_shape(lab, path):
    save(lab, path, 5000)
    for flags in "-t 1 -m 16", "-t 5 --mode erew --index chained", "-M", "--mode crew --eviction clock", "":
        server = lab.micad("-e", path, *flags.split())
        with server.connect() as connection:
            assert count_right(connection, 5000) == 5000
        stop(server.process)


def test_a_crash_comes_up_empty_and_never_stale(lab, path):
    save(lab, path, 10)
    server = lab.micad("-e", path)
    with server.connect() as connection:
        assert connection.ask(b"delete k0") == b"DELETED"
    server.process.kill()
    with lab.micad("-e", path).connect() as connection:
        assert connection.stat("curr_items") == 0


@pytest.mark.parametrize(
    ("step", "items"),
    [
        ("pwrite64:when=1", 0),
        ("pwrite64:when=9", 0),
        ("fdatasync", 0),
        ("/^rename", 0),
        ("fsync:when=2", 3000),
    ],
)
def test_a_kill_at_any_step_of_the_save_leaves_all_or_nothing(lab, path, step, items):
    save(lab, path, 10)
    port = free_ports()
    process = traced(lab, f"{step}:signal=KILL", *command(port, path, "-t", 1), listens=(LOOPBACK, port))
    with Connection((LOOPBACK, port)) as connection:
        fill(connection, 3000)
    stop(process, status=-signal.SIGKILL)
    with lab.micad("-e", path).connect() as connection:
        assert count_right(connection, 3000) == items
    assert not path.with_suffix(".tmp").exists()


@pytest.mark.parametrize(("step", "items"), [("flock", 3000), ("fsync", 0), ("fallocate", 0), ("listen", 0)])
def test_a_kill_at_any_step_of_the_load_leaves_all_or_nothing(lab, path, step, items):
    save(lab, path, 3000)
    assert traced(lab, f"{step}:signal=KILL", *command(free_ports(), path)).wait() == -signal.SIGKILL
    with lab.micad("-e", path).connect() as connection:
        assert count_right(connection, 3000) == items


def test_a_start_that_fails_after_the_load_saves_again(lab, path):
    save(lab, path, 10)
    assert traced(lab, "listen:error=EADDRINUSE", *command(free_ports(), path)).wait() == 1
    with lab.micad("-e", path).connect() as connection:
        assert count_right(connection, 10) == 10


def test_a_port_that_is_taken_costs_no_item(lab, path):
    save(lab, path, 10)
    assert "cannot listen" in run(*command(lab.micad().port, path), status=1)
    with lab.micad("-e", path).connect() as connection:
        assert count_right(connection, 10) == 10


def test_a_disk_that_fails_gives_an_error_and_no_file(lab, path):
    port = free_ports()
    process = traced(lab, "fdatasync:error=EIO", *command(port, path), listens=(LOOPBACK, port))
    stop(process, status=1)
    assert "cannot save the cache" in process.output() and "Input/output error" in process.output()
    assert [file.name for file in path.parent.glob("cache*")] == ["cache.lock"]


def test_a_full_disk_keeps_what_it_has_room_for(lab, tmp_path):
    path = small_disk(lab, tmp_path / "disk", "2m") / "cache"
    save(lab, path, 5000)
    assert "No space left" in lab.processes[-1].output()
    with lab.micad("-e", path).connect() as connection:
        restored = count_right(connection, 5000)
        assert 1900 < restored == 5000 - connection.stat("restore_unsaved")


def test_clients_are_refused_and_nothing_is_ready_until_the_load_ends(lab, path, tmp_path):
    def fetch(page):
        try:
            return urllib.request.urlopen(f"http://{LOOPBACK}:{port + 1}/{page}").read().decode()
        except urllib.error.HTTPError as error:
            return error.code

    save(lab, path, 3000)
    port = free_ports(2)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.setblocking(False)
        words = ["env", f"NOTIFY_SOCKET={tmp_path / 'notify'}", *command(port, path, "--metrics", port + 1)]
        process = traced(lab, "fallocate:delay_enter=3s", *words, listens=(LOOPBACK, port + 1))
        assert (fetch("healthz"), fetch("readyz"), accepts((LOOPBACK, port))) == ("ok\n", 503, False)
        with pytest.raises(BlockingIOError):
            manager.recv(100)

        manager.settimeout(30)
        assert manager.recv(100).startswith(b"READY=1")
    assert fetch("readyz") == "ok\n"
    assert "mica_restored_items 3000" in fetch("metrics")
    assert 'mica_restore_skipped_items{reason="expired"} 0' in fetch("metrics")
    assert "restoring: " in process.output()


def test_a_second_server_is_refused_unless_the_first_is_saving(lab, path):
    port = free_ports()
    first = traced(lab, "fdatasync:delay_enter=2s", *command(port, path), listens=(LOOPBACK, port))
    with Connection((LOOPBACK, port)) as connection:
        fill(connection, 10)
    assert "another server uses it" in run(*command(free_ports(), path), status=1)

    first.signal(signal.SIGTERM)
    wait_until(lambda: not accepts((LOOPBACK, port)), "the first has stopped serving")
    with lab.micad("-e", path, "-p", port).connect() as connection:
        assert count_right(connection, 10) == 10


def test_the_user_must_be_able_to_write_the_directory(lab):
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "cache")
        os.chmod(directory, 0o555)
        output = run(*command(free_ports(), path, "-u", "nobody"), status=1)
        assert f"-e {path}" in output and "Permission denied" in output

        os.chmod(directory, 0o777)
        save(lab, path, 10, "-u", "nobody")
        server = lab.micad("-e", path, "-u", "nobody")
        with server.connect() as connection:
            assert count_right(connection, 10) == 10
        stop(server.process)


@pytest.mark.parametrize("ending", [signal.SIGUSR1, signal.SIGKILL])
@pytest.mark.parametrize("items", [0, 10])
def test_neither_program_takes_old_values_from_the_others_file(lab, path, ending, items):
    save(lab, path, 3000)
    for _ in range(2):
        theirs = lab.memcached("-e", path)
        with theirs.connect() as connection:
            assert connection.stat("curr_items") == 0
            fill(connection, items)
        theirs.process.signal(ending)
        theirs.process.wait()

        ours = lab.micad("-e", path)
        assert "starting empty" in ours.process.output()
        assert not path.with_suffix(".meta").exists()
        with ours.connect() as connection:
            assert connection.stat("curr_items") == 0
            fill(connection, 3000)
        stop(ours.process)


def test_a_file_of_memcacheds_own_making_is_replaced(lab, path):
    for items in 0, 10:
        theirs = lab.memcached("-e", path)
        with theirs.connect() as connection:
            fill(connection, items)
        theirs.process.kill()
        ours = lab.micad("-e", path)
        assert "memcached's memory" in ours.process.output()
        ours.process.kill()


def test_a_daemon_keeps_a_relative_path(lab, path, tmp_path):
    port = free_ports()
    run(*command(port, "cache", "-d", "-P", tmp_path / "pid"), cwd=tmp_path)
    try:
        with Connection((LOOPBACK, port)) as connection:
            fill(connection, 10)
    finally:
        os.kill(int((tmp_path / "pid").read_text()), signal.SIGTERM)
    with lab.micad("-e", path).connect() as connection:
        assert count_right(connection, 10) == 10
