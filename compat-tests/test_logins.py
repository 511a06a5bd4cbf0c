"""Logins: -Y for text clients and SASL for binary ones."""

import hmac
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
def cyrus_accounts(tmp_path, monkeypatch):
    """Sets up Cyrus SASL with alice's account and the given mechanisms."""

    def set_up(mechanisms):
        database = tmp_path / "sasldb"
        run("sh", "-c", 'echo wonder | /usr/sbin/saslpasswd2 -p -c -a memcached -f "$0" alice', database)
        (tmp_path / "memcached.conf").write_text(f"mech_list: {mechanisms}\nsasldb_path: {database}\n")
        monkeypatch.setenv("SASL_CONF_PATH", str(tmp_path))
        return database

    return set_up


@pytest.fixture(params=["sasldb", "plain file"])
def sasl_server(request, start, target, cyrus_accounts, users, monkeypatch):
    if target == "memcached" or request.param == "sasldb":  # Debian's build reads no plain file.
        cyrus_accounts("plain")
    else:
        users.write_text(f"alice@{socket.gethostname()}:wonder\n")
        monkeypatch.setenv("MEMCACHED_SASL_PWDB", str(users))
    return start(front=["-S"])


def sasl_accepts(server, user, password):
    packet = binary.request(Opcode.SASL_AUTH, b"PLAIN", b"\0%s\0%s" % (user, password))
    return binary.ask(server.connect(), packet).status == Status.OK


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


def test_a_change_to_cyrus_accounts_counts_at_once(start, cyrus_accounts):
    database = cyrus_accounts("plain")
    server = start(front=["-S"])
    assert sasl_accepts(server, b"alice", b"wonder")
    run("/usr/sbin/saslpasswd2", "-d", "-a", "memcached", "-f", database, "alice")
    assert not sasl_accepts(server, b"alice", b"wonder")


@pytest.mark.parametrize(("password", "status"), [(b"wonder", Status.OK), (b"wrong", Status.AUTH_ERROR)])
def test_a_mechanism_with_a_challenge_takes_steps(start, cyrus_accounts, password, status):
    cyrus_accounts("cram-md5 plain")
    with start(front=["-S"]).connect() as connection:
        assert (
            binary.ask(connection, binary.request(Opcode.SASL_STEP, b"CRAM-MD5")).status == Status.AUTH_ERROR
        )
        assert binary.ask(connection, binary.request(Opcode.SASL_LIST)).value == b"CRAM-MD5 PLAIN"
        challenge = binary.ask(connection, binary.request(Opcode.SASL_AUTH, b"CRAM-MD5"))
        assert challenge.status == Status.AUTH_CONTINUE
        proof = b"alice " + hmac.new(password, challenge.value, "md5").hexdigest().encode()
        assert binary.ask(connection, binary.request(Opcode.SASL_STEP, b"CRAM-MD5", proof)).status == status
        assert binary.ask(connection, binary.request(Opcode.NOOP)).status == status


@pytest.mark.targets("micad")
def test_the_anonymous_mechanism_is_no_way_in(start, cyrus_accounts):
    cyrus_accounts("anonymous plain")
    packet = binary.request(Opcode.SASL_AUTH, b"ANONYMOUS", b"anyone")
    assert binary.ask(start("-S").connect(), packet).status == Status.AUTH_ERROR


@pytest.mark.targets("micad", "proxy")
def test_the_password_database_has_comments_and_is_read_at_each_login(start, tmp_path, monkeypatch):
    database = tmp_path / "passwords"
    monkeypatch.setenv("MEMCACHED_SASL_PWDB", str(database))
    server = start(front=["-S"])
    assert not sasl_accepts(server, b"app", b"secret")
    database.write_text("a remark\napp:secret:comment\nbob:builder\n")
    assert sasl_accepts(server, b"app", b"secret") and not sasl_accepts(server, b"app", b"comment")
    database.write_text("bob:builder\n")
    assert not sasl_accepts(server, b"app", b"secret") and sasl_accepts(server, b"bob", b"builder")


@pytest.mark.parametrize(
    "text",
    [b"nobody:\n:nameless\nspaced: out\n", b"zo\xeb:caf\xe9\n", b"other:user\n" * 7 + b"no colon\n"],
    ids=["useless lines", "Latin-1", "past the eighth line"],
)
def test_odd_lines_in_the_file_of_users_leave_the_others_in_force(start, users, text):
    users.write_bytes(b"alice:wonder\n" + text)
    assert log_in(start(front=["-Y", users]).connect(), b"alice wonder") == b"STORED"


def test_an_empty_file_of_users_admits_nobody(start, users):
    users.write_bytes(b"")
    assert start(front=["-Y", users]).connect().ask(b"get k") == b"CLIENT_ERROR unauthenticated"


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
