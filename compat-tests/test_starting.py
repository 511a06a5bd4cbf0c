"""Starting where memcached starts: sloppy flags, taken addresses, and files that only -u's user may touch."""

import grp
import os
import pwd
import signal
import socket
import stat
import tempfile
from pathlib import Path

import pytest

from harness import Connection, free_ports, program, run, wait_until
from harness.servers import accepts
from harness.udp import Udp

NOBODY = pwd.getpwnam("nobody")
WEB_GROUP = grp.getgrnam("www-data").gr_gid

# What memcached's own systemd unit leaves to root.
STRIPPED_ROOT = ["setpriv", "--bounding-set=-all,+setuid,+setgid,+sys_resource"]


@pytest.fixture
def command(lab, target):
    """The words that start the target, to which a test adds all other flags."""
    if target == "proxy":
        return [program("mica-proxy"), "--server", lab.micad(native=True).native_endpoint]
    return [program(target)]


@pytest.fixture
def directory():
    """It belongs to nobody, and nobody else may enter it."""
    with tempfile.TemporaryDirectory() as name:
        os.chown(name, NOBODY.pw_uid, NOBODY.pw_gid)
        yield Path(name)


def logs_in(server_address):
    return Connection(server_address).ask(b"set any 0 0 12\r\nalice wonder") == b"STORED"


def test_the_socket_and_the_other_files_are_the_users_business(lab, command, directory):
    path, users, pid_file = str(directory / "sock"), directory / "users", directory / "pid"
    users.write_text("alice:wonder\n")
    users.chmod(0o600)
    os.chown(users, NOBODY.pw_uid, NOBODY.pw_gid)
    pid_file.write_text("1\n")  # Left by a run as root.
    flags = ["-u", "nobody", "-s", path, "-Y", users, "-P", pid_file]
    process = lab.spawn(*STRIPPED_ROOT, *command, *flags, listens=path)
    assert logs_in(path)
    assert os.stat(path).st_uid == NOBODY.pw_uid
    wait_until(lambda: pid_file.read_text() == f"{process.pid}\n", "the pid file is replaced")


def test_the_file_of_ports_is_the_users_too(lab, command, directory):
    ports = directory / "ports"
    flags = ["-u", "nobody", "-l", "127.0.0.1", "-p", -1]
    lab.spawn(*STRIPPED_ROOT, *command, *flags, env={"MEMCACHED_PORT_FILENAME": str(ports)})
    wait_until(ports.exists, "the ports are written")
    assert Connection(("127.0.0.1", int(ports.read_text().split()[-1]))).ask(b"mn") == b"MN"


def test_files_that_cannot_be_written_do_not_stop_it(start, monkeypatch, tmp_path):
    monkeypatch.setenv("MEMCACHED_PORT_FILENAME", f"{tmp_path}/absent/ports")
    server = start(front=["-P", f"{tmp_path}/absent/pid"])
    assert server.connect().ask(b"mn") == b"MN"
    wait_until(
        lambda: all(f"absent/{name}" in server.process.output() for name in ("pid", "ports")), "it warns"
    )


def test_the_socket_takes_the_group_of_a_setgid_directory(start, directory):
    os.chown(directory, NOBODY.pw_uid, WEB_GROUP)
    directory.chmod(0o2755)
    start(front=["-u", "nobody", "-s", directory / "sock", "-a", 770])
    made = (directory / "sock").stat()
    assert (made.st_uid, made.st_gid, stat.S_IMODE(made.st_mode)) == (NOBODY.pw_uid, WEB_GROUP, 0o770)


@pytest.mark.targets("micad", "proxy")
def test_what_only_root_may_touch_is_opened_as_root(start, directory):
    os.chown(directory, 0, 0)
    (directory / "users").write_text("alice:wonder\n")
    server = start(front=["-u", "nobody", "-s", directory / "sock", "-Y", directory / "users"])
    assert logs_in(server.address)
    made = (directory / "sock").stat()
    assert (made.st_uid, made.st_gid) == (NOBODY.pw_uid, NOBODY.pw_gid)


def test_a_new_server_takes_the_socket_of_one_that_still_runs(start, directory):
    path = str(directory / "sock")
    old, new = start(front=["-s", path]).process, start(front=["-s", path]).process
    wait_until(lambda: accepts(path) and Connection(path).stat("pid") == new.pid, "the new one answers")
    old.signal(signal.SIGTERM)
    assert old.wait() == 0
    assert Connection(path).stat("pid") == new.pid


def test_a_socket_name_that_is_too_long_is_cut(lab, command, directory):
    path = f"{directory}/{'s' * 120}"
    lab.spawn(*command, "-u", "root", "-s", path, listens=path[:107])


def test_a_daemon_finds_relative_paths_from_the_root(command, directory):
    (directory / "users").write_text("alice:wonder\n")
    relative = directory.relative_to("/")
    flags = ["-s", relative / "sock", "-Y", relative / "users", "-P", relative / "pid"]
    run(*command, "-d", "-u", "nobody", *flags, cwd=directory)
    wait_until((directory / "pid").exists, "the pid is written")
    try:
        assert logs_in(str(directory / "sock"))
    finally:
        os.kill(int((directory / "pid").read_text()), signal.SIGKILL)


@pytest.mark.parametrize(
    ("words", "setting", "value", "warning"),
    [
        (["-c", "99", ">>", "cache.log", "2>&1"], "maxconns", 99, '">>" "cache.log" "2>&1"'),
        (["start", "-c", "99"], "maxconns", 99, '"start"'),
        (["-c 99 -R 5"], "maxconns", 99, "is read as 99"),
        (["--con", "99."], "maxconns", 99, "is read as 99"),
        (["-I", "1.5m"], "item_size_max", 1 << 20, "is read as 1048576 bytes"),
        (["-I", "1", "-I", "524288b"], "item_size_max", 1 << 19, "is read as 524288 bytes"),
        (["-o", "idle_timeout=30s"], "idle_timeout", 30, "is read as 30"),
        (["-o", "ssl_keyformat=3,ssl_key="], "ssl_enabled", "no", "without -Z"),
        (["-o", "drop_privileges"], "ssl_enabled", "no", "drop_privileges has no effect"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_sloppy_line_is_read_as_memcached_reads_it(start, target, words, setting, value, warning):
    server = start(front=words)
    assert server.connect().stats("settings")[setting] == str(value)
    assert target == "memcached" or warning in server.process.output()


@pytest.mark.targets("memcached", "micad")
def test_more_threads_than_we_run_still_start(start):
    assert int(start("-t", 300, "-c", 4000).connect().stats()["threads"]) in (256, 300)


def test_a_unix_socket_makes_the_network_flags_irrelevant(start, directory):
    flags = ["-s", directory / "sock", "-l", "notls:[no address", "-p", -7]
    assert start(front=flags).connect().ask(b"mn") == b"MN"


@pytest.mark.targets("memcached", "micad")
@pytest.mark.parametrize("taken", ["::1", "127.0.0.1"])
def test_without_l_one_family_of_addresses_is_enough(target, tmp_path, taken):
    """It listens on every interface, so it runs in a network namespace that has only loopback."""
    (tmp_path / "memcached").symlink_to(program(target))
    script = f"""
import socket, subprocess, sys, time
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
free = "127.0.0.1" if "{taken}" == "::1" else "::1"
family = socket.AF_INET6 if "{taken}" == "::1" else socket.AF_INET
others = [socket.create_server(("{taken}", 11211), family=family), socket.socket(family, socket.SOCK_DGRAM)]
others[1].bind(("{taken}", 11211))
server = subprocess.Popen(["{tmp_path}/memcached", "-u", "root", "-U", "11211"])
while server.poll() is None:
    try:
        client = socket.create_connection((free, 11211))
    except OSError:
        time.sleep(0.02)
        continue
    client.sendall(b"version\\r\\n")
    print(client.recv(100))
    server.kill()
    break
"""
    output = run("unshare", "--net", "python3", "-c", script)
    assert "VERSION 1.6" in output
    assert target == "memcached" or "Address already in use" in output


@pytest.mark.targets("memcached", "micad")
def test_udp_is_served_beside_tls_that_admits_anyone(start, tmp_path):
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=localhost"
    run("openssl", *request.split(), "-out", "both.pem", "-keyout", "both.pem", cwd=tmp_path)
    port = free_ports()
    start(
        "-Z", "-o", f"ssl_chain_cert={tmp_path}/both.pem,ssl_key={tmp_path}/both.pem", "-p", port, "-U", port
    )
    wait_until(lambda: f":{port:04X} " in Path("/proc/net/udp").read_text(), "UDP is bound")
    assert Udp(("127.0.0.1", port)).ask(b"mn\r\n") == b"MN\r\n"


def test_sockets_carry_the_mark_of_sock_cookie_id(start):
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, 1)  # The test needs the right to.
    server = start(front=["-o", "sock_cookie_id=7"])
    assert "fwmark:0x7" in run("ss", "-Htlne", f"sport = {server.port}")
