"""The keys, certificates and cipher lists that users of OpenSSL really have."""

import shlex
import ssl

import pytest

from harness import free_ports, program, run, wait_until

TLS_12, TLS_13 = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3
P256 = "-newkey ec -pkeyopt ec_paramgen_curve:P-256"
AUTHORITY = "basicConstraints=critical,CA:TRUE"
NO_AUTHORITY = "basicConstraints=CA:FALSE"


class Files:
    """Makes NAME.key and NAME.pem in a directory."""

    def __init__(self, directory):
        self.directory = directory

    def __getitem__(self, name):
        return self.directory / name

    def openssl(self, words):
        return run("openssl", *shlex.split(words), cwd=self.directory)

    def self_signed(self, name, how=P256):
        keyout = "" if "-key " in how else f"-keyout {name}.key"
        self.openssl(f"req -x509 -noenc -subj /CN={name} -out {name}.pem {keyout} {how}")

    def issue(self, name, issuer, extensions="", key=P256, days=1):
        """Without extensions the certificate has version 1. Its file also holds its issuer's."""
        self.openssl(f"req -noenc -subj /CN={name} -keyout {name}.key -out request {key}")
        self["extensions"].write_text(extensions)
        more = "-extfile extensions" if extensions else ""
        self.openssl(
            f"x509 -req -in request -CA {issuer}.pem -CAkey {issuer}.key -days {days} -out leaf {more}"
        )
        self[f"{name}.pem"].write_text(self["leaf"].read_text() + self[f"{issuer}.pem"].read_text())

    def edit(self, name, change):
        self[name].write_bytes(change(self[name].read_bytes()))

    def flags(self, *options):
        files = f"ssl_chain_cert={self['server.pem']},ssl_key={self['server.key']}"
        return ["-Z", "-o", ",".join([files, *options])]

    def client(self, identity=None, newest=TLS_13):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode, context.maximum_version = False, ssl.CERT_NONE, newest
        if identity:
            context.load_cert_chain(self[f"{identity}.pem"], self[f"{identity}.key"])
        return context


@pytest.fixture
def files(tmp_path):
    files = Files(tmp_path)
    files.self_signed("server")
    files.self_signed("root")
    return files


def versions_served(server, files, identity=None):
    def is_served(version):
        try:
            return server.connect(files.client(identity, version)).ask(b"mn") == b"MN"
        except (ssl.SSLError, ConnectionError):
            return False

    return [version for version in (TLS_12, TLS_13) if is_served(version)]


def rewrite_key(how, kind=P256):
    def make(files):
        files.self_signed("server", kind)
        files.openssl(f"{how} -in server.key -out rewritten")
        files["rewritten"].replace(files["server.key"])

    return make


def mislabel(files):
    files.self_signed("server", "-newkey rsa:2048")
    files.edit("server.key", lambda pem: pem.replace(b"PRIVATE KEY", b"RSA PRIVATE KEY"))


def with_curve_parameters(files):
    files.openssl("ecparam -genkey -name secp384r1 -out server.key")
    files.self_signed("server", "-key server.key")


def as_trusted(files):
    files.openssl("x509 -in server.pem -addtrust serverAuth -out trusted")
    files["trusted"].replace(files["server.pem"])


SERVERS = {
    "version 1": lambda files: files.issue("server", "root"),
    "PKCS 8 labelled as RSA": mislabel,
    "PKCS 1": rewrite_key("rsa -traditional", "-newkey rsa:2048"),
    "P-521": lambda files: files.self_signed("server", "-newkey ec -pkeyopt ec_paramgen_curve:P-521"),
    "Ed25519": lambda files: files.self_signed("server", "-newkey ed25519"),
    "RSA with exponent 3": lambda files: files.self_signed(
        "server", "-newkey rsa:2048 -pkeyopt rsa_keygen_pubexp:3"
    ),
    "RSA of an odd size": lambda files: files.self_signed("server", "-newkey rsa:2200"),
    "from ecparam": with_curve_parameters,
    "no public half": rewrite_key("ec -no_public"),
    "DER": rewrite_key("pkey -outform DER"),
    "trusted certificate": as_trusted,
    "Latin-1 comments": lambda files: files.edit("server.pem", lambda pem: b"friendlyName: caf\xe9\n" + pem),
    "unknown critical extension": lambda files: files.issue("server", "root", "1.2.3.4=critical,ASN1:NULL"),
}


@pytest.mark.targets("memcached", "micad")
@pytest.mark.parametrize("kind", SERVERS)
def test_a_servers_key_and_certificate_are_taken(start, files, kind):
    SERVERS[kind](files)
    server = start(*files.flags(*["ssl_keyformat=2"] * (kind == "DER")))
    assert versions_served(server, files) == [TLS_12, TLS_13]


@pytest.mark.targets("micad")
@pytest.mark.parametrize(
    ("make", "cause", "mend"),
    [
        (rewrite_key("pkey -aes128 -passout pass:secret"), "encrypted", "openssl pkey -in"),
        (rewrite_key("ec -aes128 -passout pass:secret"), "encrypted", "openssl pkey -in"),
        (lambda files: files.self_signed("server", "-newkey ed448"), "Ed25519", "openssl req"),
        (lambda files: files.self_signed("server", "-newkey rsa:1024"), "2,048", "openssl req"),
        (lambda files: files.self_signed("server", "-newkey rsa-pss"), "RSA-PSS", "openssl req"),
        (lambda files: files["root.key"].replace(files["server.key"]), "not for the key", "server.pem"),
    ],
    ids=["encrypted", "encrypted in the old way", "Ed448", "RSA 1024", "RSA-PSS", "another's"],
)
def test_a_key_that_cannot_be_used_is_named_with_its_cause_and_mend(files, make, cause, mend):
    make(files)
    message = run(program("micad"), "-u", "root", "-p", free_ports(), *files.flags(), status=1)
    assert all(part in message for part in (str(files["server.key"]), cause, mend))


def below(middle, client=""):
    def make(files):
        files.issue("middle", "root", middle)
        files.issue("client", "middle", client)

    return make


def listed(how):
    def make(files):
        files.self_signed("client", how)
        files.edit("root.pem", lambda pem: pem + files["client.pem"].read_bytes())

    return make


def under_a_namesake_of_the_root(files):
    kept = files["root.pem"].read_bytes()
    files.self_signed("root")
    files.issue("client", "root")
    files["root.pem"].write_bytes(kept)


def under_a_listed_client(files):
    files.self_signed("peer", f"{P256} -addext basicConstraints=CA:FALSE")
    files.edit("root.pem", lambda pem: pem + files["peer.pem"].read_bytes())
    files.issue("client", "peer", "basicConstraints=CA:FALSE")


def below_two_where_one_is_allowed(files):
    files.issue("upper", "root", f"{AUTHORITY},pathlen:0")
    files.issue("middle", "upper", AUTHORITY)
    files.issue("client", "middle")


def under_a_root(extensions, days=1, make_client=None):
    def make(files):
        files["extensions"].write_text(extensions)
        files.openssl("req -new -key root.key -subj /CN=root -out request")
        more = "-extfile extensions" if extensions else ""
        files.openssl(f"x509 -req -in request -key root.key -days {days} -out root.pem {more}")
        if make_client:
            make_client(files)
        else:
            files.issue("client", "root", NO_AUTHORITY)

    return make


def under_a_listed_client_of_version_1(files):
    files.issue("peer", "root")
    files.issue("client", "peer", NO_AUTHORITY)
    files["peer.pem"].replace(files["root.pem"])


CLIENTS = {
    "version 3 below an intermediate": (True, below(AUTHORITY, NO_AUTHORITY)),
    "under a root of version 1": (True, under_a_root("")),
    "within the permitted names": (
        True,
        below(f"{AUTHORITY}\nnameConstraints=permitted;DNS:ours.test", "subjectAltName=DNS:ours.test"),
    ),
    "under an expired root": (False, under_a_root(AUTHORITY, days=-1)),
    "under a root that may not sign": (False, under_a_root(f"{AUTHORITY}\nkeyUsage=digitalSignature")),
    "under a root for servers": (False, under_a_root(f"{AUTHORITY}\nextendedKeyUsage=serverAuth")),
    "too deep for the root": (
        False,
        under_a_root(f"{AUTHORITY},pathlen:0", make_client=below(AUTHORITY, NO_AUTHORITY)),
    ),
    "version 3 below one that may not sign": (
        False,
        below(f"{AUTHORITY}\nkeyUsage=digitalSignature", NO_AUTHORITY),
    ),
    "a key that may not sign": (False, lambda files: files.issue("client", "root", "keyUsage=cRLSign")),
    "under a listed client of version 1": (False, under_a_listed_client_of_version_1),
    "version 1": (True, lambda files: files.issue("client", "root")),
    "version 1 with RSA": (True, lambda files: files.issue("client", "root", key="-newkey rsa:2048")),
    "version 1 below an intermediate": (True, below(AUTHORITY)),
    "marked as an authority": (True, lambda files: files.issue("client", "root", AUTHORITY)),
    "self-signed and listed": (True, listed(P256)),
    "listed with P-521": (True, listed("-newkey ec -pkeyopt ec_paramgen_curve:P-521")),
    "listed and no authority": (True, listed(f"{P256} -addext basicConstraints=CA:FALSE")),
    "self-signed and not listed": (False, lambda files: files.self_signed("client")),
    "listed but for servers": (False, listed(f"{P256} -addext extendedKeyUsage=serverAuth")),
    "expired": (False, lambda files: files.issue("client", "root", days=-1)),
    "under a namesake of the root": (False, under_a_namesake_of_the_root),
    "under a listed client": (False, under_a_listed_client),
    "below a version 1 client": (False, below("")),
    "below a version 3 client": (False, below("basicConstraints=CA:FALSE")),
    "below one that may not sign": (False, below(f"{AUTHORITY}\nkeyUsage=digitalSignature")),
    "outside the permitted names": (
        False,
        below(f"{AUTHORITY}\nnameConstraints=permitted;DNS:ours.test", "subjectAltName=DNS:theirs.test"),
    ),
    "too deep": (False, below_two_where_one_is_allowed),
    "unknown critical extension": (
        False,
        lambda files: files.issue("client", "root", "1.2.3.4=critical,ASN1:NULL"),
    ),
}


@pytest.mark.targets("memcached", "micad")
@pytest.mark.parametrize("kind", CLIENTS)
def test_a_clients_certificate_is_judged_as_openssl_judges_it(start, files, kind):
    admitted, make = CLIENTS[kind]
    make(files)
    server = start(*files.flags("ssl_verify_mode=2", f"ssl_ca_cert={files['root.pem']}"))
    assert versions_served(server, files, "client") == ([TLS_12, TLS_13] if admitted else [])


@pytest.mark.parametrize(
    ("flags", "anonymous"),
    [
        (["-o", "ssl_verify_mode=1"], True),
        (["-o", "ssl_verify_mode=2"], False),
        (["-l", "mtls:127.0.0.1"], False),
    ],
    ids=["requested", "required", "mtls"],
)
def test_without_authorities_it_starts_and_trusts_no_certificate(start, target, files, flags, anonymous):
    if target == "memcached" and "-l" in flags:  # Debian's has no mtls:.
        flags = ["-o", "ssl_verify_mode=2"]
    server = start(front=[*files.flags(), *flags])
    assert bool(versions_served(server, files)) == anonymous
    assert not versions_served(server, files, "server")
    assert target == "memcached" or "ssl_ca_cert" in server.process.output()


SUITES = [f"ECDHE-ECDSA-{name}" for name in ("AES128-GCM-SHA256", "AES256-GCM-SHA384", "CHACHA20-POLY1305")]


@pytest.mark.targets("micad")
@pytest.mark.parametrize(
    "ciphers",
    [
        "HIGH:!aNULL:!MD5",
        "DEFAULT@SECLEVEL=1",
        "EECDH+AESGCM:EDH+AESGCM",
        "AES256+EECDH;AES256+EDH",
        "ALL:-AES128:+AES128:!SHA256:!SHA384",
        "ECDHE+CHACHA20 kRSA:@STRENGTH",
        "ALL:!AES:AES128",
        "FIPS:!RSA",
        "AES256-SHA",
    ],
)
def test_a_cipher_list_selects_what_it_does_in_openssl(start, files, ciphers):
    server = start(*files.flags(f"ssl_ciphers={ciphers}"))
    expected = [
        suite for suite in SUITES if suite in files.openssl(f"ciphers '{ciphers}'").strip().split(":")
    ]

    def is_agreed(suite):
        context = files.client(newest=TLS_12)
        context.set_ciphers(suite)
        try:
            return server.connect(context).socket.cipher()[0] == suite
        except (ssl.SSLError, ConnectionError):
            return False

    assert [suite for suite in SUITES if is_agreed(suite)] == expected
    assert TLS_13 in versions_served(server, files)
    assert ("leaves only TLS 1.3" in server.process.output()) == (not expected)


def resume(server, context, session=None):
    """A new connection's session, and whether it was resumed."""
    with context.wrap_socket(server.connect().socket, session=session) as stream:
        stream.sendall(b"mn\r\n")
        assert stream.recv(10) == b"MN\r\n"
        return stream.session, stream.session_reused


@pytest.mark.parametrize("version", [TLS_12, TLS_13], ids=["1.2", "1.3"])
def test_sessions_resume_by_ticket_without_the_cache(start, files, version):
    server, context = start(front=files.flags()), files.client(newest=version)
    session, _ = resume(server, context)
    assert resume(server, context, session)[1]


@pytest.mark.targets("micad")
def test_a_ticket_is_no_way_round_a_listener_that_checks_certificates(start, files):
    port, strict_port = free_ports(), free_ports()
    listen = f"btls:127.0.0.1,mtls:127.0.0.1:{strict_port}"
    server, context = start(*files.flags(), "-p", port, "-l", listen), files.client()
    session, _ = resume(server, context)
    server.address = ("127.0.0.1", strict_port)
    with pytest.raises((ssl.SSLError, ConnectionError)):
        resume(server, context, session)


def test_statistics_describe_tls(start, files):
    options = files.flags("ssl_ciphers=HIGH", "ssl_wbuf_size=32", "ssl_verify_mode=1", "ssl_session_cache")
    connection = start(front=options).connect(files.client())
    settings = connection.stats("settings")
    names = ("ssl_keyformat", "ssl_ciphers", "ssl_wbuf_size", "ssl_verify_mode", "ssl_kernel_tls")
    assert [settings[name] for name in names] == ["1", "HIGH", "32768", "1", "no"]
    assert connection.stat("ssl_new_sessions") > 0

    def age():
        return connection.stat("time_since_server_cert_refresh")

    wait_until(lambda: age() >= 2, "the certificates age")
    wait_until(lambda: connection.ask(b"refresh_certs") == b"OK" and age() < 2, "a refresh makes them new")
