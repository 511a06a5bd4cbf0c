"""Logins: -Y for text clients and SASL PLAIN for binary ones."""

import socket

import bmemcached
import pylibmc
import pytest

from harness import binary, free_ports, program, run
from harness.binary import Opcode, Status
from harness.clients import client_passes
from harness.udp import Udp

USERS = b"alice:wonder\nbob:builder\n"


def log_in(connection, token):
    return connection.ask(b"set any 0 0 %d\r\n%s" % (len(token), token))


@pytest.fixture
def users(tmp_path):
    path = tmp_path / "users"
    path.write_bytes(USERS)
    return path


@pytest.fixture
def sasl_server(lab, start, target, users, tmp_path, monkeypatch):
    if target == "memcached":  # Debian's build reads only Cyrus SASL's own database.
        database = tmp_path / "sasldb"
        run("sh", "-c", 'echo wonder | /usr/sbin/saslpasswd2 -p -c -a memcached -f "$0" alice', database)
        (tmp_path / "memcached.conf").write_text(f"mech_list: plain\nsasldb_path: {database}\n")
        monkeypatch.setenv("SASL_CONF_PATH", str(tmp_path))
    else:
        users.write_text(f"alice@{socket.gethostname()}:wonder\n")
        monkeypatch.setenv("MEMCACHED_SASL_PWDB", str(users))
    return start(front=["-S"])


def test_a_text_client_is_served_only_after_it_logs_in(start, users):
    server = start(front=["-Y", users])
    with server.connect() as connection:
        for command in (b"get key", b"mg key v", b"flush_all", b"stats items"):
            assert connection.ask(command) == b"CLIENT_ERROR unauthenticated"
        for token in (b"alice builder", b"alice wonde", b"alice wonders", b"carol wonder"):
            assert log_in(connection, token) == b"CLIENT_ERROR authentication failure"
        assert log_in(connection, b"alice") == b"CLIENT_ERROR bad authentication token format"
        assert log_in(connection, b"bob builder") == b"STORED"

        assert connection.get(b"any") is None
        connection.set(b"key", b"v")
        assert (connection.stat("auth_cmds"), connection.stat("auth_errors")) == (5, 4)
    assert server.connect().ask(b"get key") == b"CLIENT_ERROR unauthenticated"


@pytest.mark.targets("micad", "proxy")
@pytest.mark.parametrize(
    "text",
    [
        USERS.replace(b"\n", b"\r\n"),
        b"\xef\xbb\xbf" + USERS,
        b"\n" + USERS.replace(b"\n", b"\n\n"),
        USERS.strip(),
    ],
    ids=["crlf", "byte-order mark", "blank lines", "no final newline"],
)
def test_the_file_of_users_reads_the_same_from_any_editor(start, users, text):
    users.write_bytes(text)
    server = start(front=["-Y", users])
    assert [log_in(server.connect(), token) for token in (b"alice wonder", b"bob builder")] == [b"STORED"] * 2


@pytest.mark.targets("micad", "proxy")
def test_binary_is_no_way_round_a_text_login(start, users):
    with start(front=["-Y", users]).connect() as connection:
        assert connection.ask(binary.request(Opcode.GET, b"key")) == b"CLIENT_ERROR unauthenticated"


def test_a_binary_client_is_served_only_after_sasl_plain(sasl_server):
    def authenticate(connection, token):
        return binary.ask(connection, binary.request(Opcode.SASL_AUTH, b"PLAIN", token)).status

    with sasl_server.connect() as connection:
        assert binary.ask(connection, binary.request(Opcode.VERSION)).status == Status.OK
        assert binary.ask(connection, binary.request(Opcode.SASL_LIST)).value == b"PLAIN"
        assert authenticate(connection, b"\0alice\0wrong") == Status.AUTH_ERROR
        assert binary.ask(connection, binary.request(Opcode.GET, b"k")).status == Status.AUTH_ERROR
        assert connection.rest() == b""
    with sasl_server.connect() as connection:
        assert authenticate(connection, b"\0alice\0wonder") == Status.OK
        assert binary.ask(connection, binary.request(Opcode.GET, b"k")).status == Status.NOT_FOUND
    with sasl_server.connect() as connection:
        connection.send(b"get a-key-as-long-as-a-binary-header\r\n")
        assert connection.rest() == b""


def test_clients_log_in_with_sasl(sasl_server):
    endpoint, login = sasl_server.endpoint, ("alice", "wonder")
    assert client_passes("node", "memjs", endpoint, *login)
    assert bmemcached.Client([endpoint], *login).flush_all(0)
    assert client_passes("ruby", endpoint, *login)
    assert client_passes("php", "sasl", sasl_server.host, sasl_server.port, *login)
    assert pylibmc.Client([endpoint], binary=True, username="alice", password="wonder").get("k") == b"v"


@pytest.mark.targets("micad")
@pytest.mark.parametrize("flag", ["-U", "--native-port"])
def test_with_logins_a_udp_port_needs_a_list_of_addresses(users, flag):
    port = free_ports(6)
    refusal = run(program("micad"), "-u", "root", "-p", port, "-Y", users, flag, port, status=2)
    assert "--native-allow" in refusal


@pytest.mark.targets("micad")
def test_with_logins_udp_answers_only_the_listed_addresses(lab, users):
    port = free_ports()
    lab.micad("-Y", users, "-U", port, "--native-allow", "127.0.0.2/32")
    stranger, listed = Udp(("127.0.0.1", port)), Udp(("127.0.0.1", port), source="127.0.0.2")
    stranger.send(b"set k 0 0 1\r\nv\r\n")
    assert listed.ask(b"get k\r\n") == b"END\r\n"
    stranger.socket.settimeout(0.3)
    with pytest.raises(TimeoutError):
        stranger.ask(b"get k\r\n")
    assert listed.ask(b"get k\r\n") == b"END\r\n"
