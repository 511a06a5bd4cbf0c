"""Whatever generated command line memcached serves with, micad serves with, to the same effect.

COMMAND_LINE_SEEDS=100 tries more of them.
"""

import os
import ssl
import tempfile
from pathlib import Path

import pytest

from harness import Connection, binary, free_ports, program, run, wait_until
from harness.binary import Opcode, Status
from harness.command_lines import Generator, Places

LINES_PER_SEED = 30

# What micad says of the lines that docs/compatibility.md lists as refused.
LISTED = ["logs in binary clients only", "--native-allow"]

SETTINGS = (
    "maxbytes maxconns item_size_max num_threads umask evictions cas_enabled flush_enabled dump_enabled "
    "shutdown_command stat_key_prefix detail_enabled track_sizes idle_timeout tcp_backlog ssl_enabled"
)


@pytest.fixture
def places():
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        directory.chmod(0o777)
        (directory / "users").write_text("alice:wonder\n")
        request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=localhost"
        run("openssl", *request.split(), "-out", "both.pem", "-keyout", "both.pem", cwd=directory)
        (directory / "memcached.conf").write_text("mech_list: plain\n")
        (directory / "memcached").symlink_to(program("micad"))
        yield Places(
            [free_ports(), free_ports()], *(directory / name for name in ("sock", "users", "both.pem"))
        )


def ask_in_text(connection):
    # As long as a binary header, so that a binary listener hangs up.
    command = b"stats settings".ljust(30)
    if (first := connection.ask(command)) == b"CLIENT_ERROR unauthenticated":
        assert connection.ask(b"set any 0 0 12\r\nalice wonder") == b"STORED"
        return "text with a login", connection.stats("settings")
    if not first.startswith(b"STAT "):
        raise ConnectionError(first)
    connection.lines_until()
    return "text", connection.stats("settings")


def ask_in_binary(connection):
    if binary.ask(connection, binary.request(Opcode.NOOP)).status == Status.AUTH_ERROR:
        return "binary with a login", {}
    return "binary", binary.stats(connection, b"settings")


def service_at(address):
    """How a client is served there, if it is."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    for ask, tls in [
        (ask_in_text, None),
        (ask_in_binary, None),
        (ask_in_text, context),
        (ask_in_binary, context),
    ]:
        try:
            with Connection(address, tls) as connection:
                dialect, settings = ask(connection)
        except OSError:
            continue
        settings = {name: value for name, value in settings.items() if name in SETTINGS.split()}
        return {"dialect": dialect, "tls": bool(tls), **settings}
    return None


def outcome(lab, executable, line, places):
    """What is served at each address, and the log."""
    directory = places.socket.parent
    pid_file = directory / "pid"
    process = lab.spawn(executable, "-P", pid_file, *line, env={"SASL_CONF_PATH": str(directory)})
    wait_until(lambda: pid_file.exists() or not process.running(), "it serves or exits")
    addresses = [(host, port) for host in ("127.0.0.1", "127.0.0.2", "::1") for port in places.ports]
    served = {address: service_at(address) for address in [*addresses, str(places.socket)]}
    process.kill()
    log = process.output()
    if executable == program("memcached"):
        lab.processes.remove(process)  # Some lines crash it.
        process.log.unlink()
    for leftover in [pid_file, *directory.glob("sock*")]:
        leftover.unlink(missing_ok=True)
    return {address: service for address, service in served.items() if service}, log


def comparable(service):
    """memcached's settings, without its numbers for "no limit" or the bits that it never uses."""
    left_out = [name for name in ("tcp_backlog", "idle_timeout") if service.get(name) == "-1"]
    if int(service.get("maxbytes", 0)) >= 1 << 63:
        left_out.append("maxbytes")
    if service.get("stat_key_prefix") == " ":  # Debian's does not yet skip a space before a value.
        left_out.append("stat_key_prefix")
    if "umask" in service:
        service = {**service, "umask": f"{int(service['umask'], 8) & 0o777:o}"}
    return {name: value for name, value in service.items() if name not in left_out}


@pytest.mark.targets("micad")
@pytest.mark.parametrize("seed", range(int(os.environ.get("COMMAND_LINE_SEEDS", 8))))
def test_a_line_that_memcached_serves_with_has_the_same_effect(lab, places, seed):
    generator, compared = Generator(seed, places), 0
    for _ in range(LINES_PER_SEED):
        line = generator.line()
        theirs, _ = outcome(lab, program("memcached"), line, places)
        if not theirs:
            continue
        ours, log = outcome(lab, places.socket.parent / "memcached", line, places)
        if not ours and any(refusal in log for refusal in LISTED):
            continue
        for address, service in theirs.items():
            assert comparable(service).items() <= ours.get(address, {}).items(), f"{line} at {address}\n{log}"
        compared += 1
    assert compared >= LINES_PER_SEED / 4
