"""TLS, client certificates and refresh_certs."""

import shutil
import ssl

import pymemcache
import pytest

from harness import Connection, binary, free_ports, run, wait_until
from harness.binary import Opcode
from harness.servers import accepts


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    """NAME.pem and NAME.key for an authority, three that it signed, and a self-signed stranger."""
    directory = tmp_path_factory.mktemp("certificates")
    leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost"
    signed = f"{leaf} -CA authority.pem -CAkey authority.key"
    for name, how in {
        "authority": "",
        "first": signed,
        "second": signed,
        "client": signed,
        "stranger": leaf,
    }.items():
        request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN={name} {how}"
        run("openssl", *request.split(), "-out", f"{name}.pem", "-keyout", f"{name}.key", cwd=directory)
    return directory


@pytest.fixture
def install(certificates, tmp_path):
    def copy(name):
        for suffix in ("pem", "key"):
            shutil.copy(certificates / f"{name}.{suffix}", tmp_path / f"live.{suffix}")

    return copy


@pytest.fixture
def start_tls(start, install, tmp_path):
    install("first")
    files = f"ssl_chain_cert={tmp_path}/live.pem,ssl_key={tmp_path}/live.key"
    return lambda *flags: start(front=["-Z", "-o", files, *flags])


@pytest.fixture
def context(certificates):
    def make(identity=None, newest=ssl.TLSVersion.TLSv1_3):
        context = ssl.create_default_context(cafile=certificates / "authority.pem")
        context.maximum_version = newest
        if identity:
            context.load_cert_chain(certificates / f"{identity}.pem", certificates / f"{identity}.key")
        return context

    return make


def is_served(server, context):
    try:
        return server.connect(context).ask(b"mn") == b"MN"
    except (ssl.SSLError, ConnectionError):
        return False


def served_name(connection):
    return connection.socket.getpeercert()["subject"][0][0][1]


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3], ids=["1.2", "1.3"])
def test_text_and_binary_work_over_tls(start_tls, context, version):
    server, tls = start_tls(), context(newest=version)
    client = pymemcache.Client(("localhost", server.port), tls_context=tls, timeout=30)
    items = {f"key:{size}": bytes(range(256)) * size for size in (0, 1, 63, 64, 65, 4000)}
    client.set_many(items)
    assert client.get_many(items) == items
    assert binary.ask(server.connect(tls), binary.request(Opcode.GET, b"key:4000")).value == items["key:4000"]


def test_a_pipeline_that_shares_records_is_answered_in_full(start_tls, context):
    with start_tls().connect(context()) as connection:
        connection.set(b"n", b"0")
        connection.send(b"incr n 1\r\n" * 5000)
        assert [int(connection.line()) for _ in range(5000)] == list(range(1, 5001))


def test_plain_text_is_served_only_on_a_notls_address(start_tls, context):
    port, plain = free_ports(), free_ports()
    server = start_tls("-p", port, "-l", f"127.0.0.1,notls:127.0.0.1:{plain}")
    with server.connect() as connection:
        connection.send(b"version\r\n")
        assert b"VERSION" not in connection.rest()
    wait_until(lambda: accepts((server.host, plain)), "the plain port opens")
    Connection((server.host, plain)).set(b"k", b"v")
    assert server.connect(context()).get(b"k") == b"v"


@pytest.mark.parametrize(("mode", "anonymous"), [(1, True), (2, False)], ids=["requested", "required"])
def test_client_certificates_are_checked(start_tls, context, certificates, mode, anonymous):
    server = start_tls("-o", f"ssl_verify_mode={mode},ssl_ca_cert={certificates}/authority.pem")
    assert is_served(server, context()) == anonymous
    assert not is_served(server, context("stranger"))
    assert is_served(server, context("client"))


def test_an_older_version_than_the_minimum_is_refused(start_tls, context):
    server = start_tls("-o", "ssl_min_version=3")
    assert not is_served(server, context(newest=ssl.TLSVersion.TLSv1_2))
    assert is_served(server, context())


def test_refresh_certs_swaps_the_certificate_and_keeps_connections(start_tls, context, install, tmp_path):
    server = start_tls()
    early = server.connect(context())
    install("second")
    assert served_name(server.connect(context())) == "first"
    assert early.ask(b"refresh_certs") == b"OK"
    assert served_name(server.connect(context())) == "second"
    assert early.ask(b"mn") == b"MN"

    (tmp_path / "live.pem").write_text("not a certificate")
    assert b"live.pem" in early.ask(b"refresh_certs")
    assert served_name(server.connect(context())) == "second"
