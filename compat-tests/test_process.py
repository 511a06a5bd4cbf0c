"""Starting and stopping: real command lines, signals, privileges and the daemon."""

import contextlib
import os
import pwd
import shlex
import signal
import tempfile
from pathlib import Path

import pytest

from harness import Connection, free_ports, program, run, wait_until
from harness.process import process_status
from harness.servers import accepts

pytestmark = pytest.mark.targets("memcached", "micad")

COMMAND_LINES = {
    "official image": "-m 64",
    "official image, long flags": "--conn-limit=1024 --memory-limit=64 --threads=4",
    "helm chart": "-m 64 -o modern -v",
    "bitnami image": "-v -m 64 -c 1024 -t 4 -I 1048576",
    "grafana's charts": "-m 128 --extended=modern,track_sizes -I 5m -c 16384 -v",
    "red hat's sysconfig": "-m 64 -c 1024 -U 0",
    "slab tuning": "-m64 -f 1.08 -n 72 -o slab_reassign,lru_crawler,lru_maintainer,hashpower=20",
    "joined flags": "-vvrCm32 -t1 -I2M -R40 -b512",
}


@pytest.fixture
def as_memcached(target, tmp_path):
    """The target, installed under the name memcached."""
    link = tmp_path / "memcached"
    link.symlink_to(program(target))
    return link


@pytest.fixture
def pid_file():
    """The file for -P. Its process, which is nobody's child, is ended afterwards."""
    with tempfile.TemporaryDirectory() as directory:
        os.chmod(directory, 0o777)
        path = Path(directory, "pid")
        yield path
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            os.kill(int(path.read_text()), signal.SIGKILL)


@pytest.mark.parametrize("flags", COMMAND_LINES.values(), ids=COMMAND_LINES)
def test_usual_command_lines_start_it(lab, as_memcached, flags):
    address = ("127.0.0.1", free_ports())
    lab.spawn(
        as_memcached, *shlex.split(flags), "-u", "nobody", "-l", address[0], "-p", address[1], listens=address
    )
    with Connection(address) as connection:
        connection.set(b"k", b"v")
        assert connection.get(b"k") == b"v"


def test_debians_configuration_starts_a_daemon(as_memcached, pid_file):
    lines = Path("/etc/memcached.conf").read_text().splitlines()
    options = [word for line in lines if line.startswith("-") for word in line.split()]
    port = free_ports()
    options[options.index("-p") + 1] = port
    options[options.index("-P") + 1] = pid_file
    assert "-d" in options

    run(as_memcached, *options)
    pid = int(wait_until(lambda: pid_file.exists() and pid_file.read_text(), "the pid is written"))
    assert Connection(("127.0.0.1", port)).stat("pid") == pid
    assert os.getsid(pid) != os.getsid(0)

    os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not pid_file.exists(), "the pid file is removed")
    wait_until(lambda: not accepts(("127.0.0.1", port)), "the port closes")


@pytest.mark.targets("memcached", "micad", "proxy")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])
def test_a_signal_stops_it_cleanly_and_frees_its_port(start, server, connection, number):
    connection.set(b"k", b"v")
    server.process.signal(number)
    assert server.process.wait() == 0
    assert connection.rest() == b""
    assert start(front=["-p", server.port]).connect().ask(b"mn") == b"MN"


@pytest.mark.targets("memcached", "micad", "proxy")
def test_sighup_does_not_stop_it(server, connection):
    connection.set(b"k", b"v")
    server.process.signal(signal.SIGHUP)
    wait_until(lambda: int(server.process.status("ShdPnd")[0], 16) == 0, "the signal is taken")
    assert connection.get(b"k") == b"v"


@pytest.mark.targets("memcached", "micad", "proxy")
@pytest.mark.flags(front=["-u", "nobody"])
def test_every_thread_drops_its_privileges(server, connection):
    assert os.geteuid() == 0, "only root can give up being root"
    nobody = pwd.getpwnam("nobody")
    connection.set(b"k", b"v")
    for thread in map(int, os.listdir(f"/proc/{server.process.pid}/task")):
        assert process_status(thread, "Uid") == [str(nobody.pw_uid)] * 4
        assert process_status(thread, "Gid") == [str(nobody.pw_gid)] * 4
        assert "0" not in process_status(thread, "Groups")


def test_the_version_flag_prints_memcacheds_line(as_memcached):
    assert run(as_memcached, "-V").startswith("memcached 1.6.")


@pytest.mark.targets("micad")
@pytest.mark.parametrize("flag", ["-f 1.1", "-n 64", "-o hashpower=20", "-o no_lru_maintainer"])
def test_a_flag_that_tunes_nothing_here_gets_a_notice(start, flag):
    name = flag.removeprefix("-o ").replace("=", " ").split()[0]
    process = start(*flag.split()).process
    wait_until(lambda: f"{name} " in process.output(), "the notice is logged")


@pytest.mark.targets("micad")
@pytest.mark.parametrize(
    ("option", "status"), [("ext_path=/no/such/disk:1G", 1), ("proxy_config=routes.lua", 2)]
)
def test_an_option_that_cannot_be_honoured_stops_the_start(option, status, tmp_path):
    said = run(program("micad"), "-u", "root", "-p", free_ports(), "-o", option, cwd=tmp_path, status=status)
    assert option.split("=")[0] in said
