"""The ways in: Unix sockets, IPv6, several addresses, one protocol only, and stock UDP."""

import io
import os
import socket
import stat
import tempfile

import pymemcache
import pytest

from harness import Connection, binary, free_ports, program, run, wait_until
from harness.binary import Opcode
from harness.servers import accepts
from harness.udp import FRAME, UDP_SEGMENT, Udp


@pytest.fixture
def socket_path():
    # A test's own directory can be too long for a socket's name.
    with tempfile.TemporaryDirectory() as directory:
        yield f"{directory}/cache.sock"


@pytest.mark.parametrize(("flags", "mode"), [([], 0o700), (["-a", "0766"], 0o766)])
def test_a_unix_socket_replaces_tcp(start, socket_path, flags, mode):
    port = free_ports()
    server = start(front=["-s", socket_path, "-p", port, *flags])
    assert stat.S_IMODE(os.stat(socket_path).st_mode) == mode
    assert pymemcache.Client(socket_path).set("k", "v", noreply=False)
    with server.connect() as packets:
        assert binary.ask(packets, binary.request(Opcode.GET, b"k")).value == b"v"
    assert not accepts(("127.0.0.1", port))


def test_a_socket_file_left_by_a_crash_is_taken_over(start, socket_path):
    start(front=["-s", socket_path]).process.kill()
    assert start(front=["-s", socket_path]).connect().ask(b"mn") == b"MN"


@pytest.mark.parametrize(
    "listen",
    [
        "-l 127.0.0.1,::1,127.0.0.2:{other}",
        "-l localhost -l [::1]:{port} --listen=127.0.0.2:{other}",
    ],
)
def test_every_listed_address_reaches_one_store(start, target, listen):
    port, other = free_ports(), free_ports()
    if target == "memcached":  # It fails where localhost also means ::1.
        listen = listen.replace("localhost", "127.0.0.1")
    start(front=["-p", port, *listen.format(port=port, other=other).split()]).connect().set(b"n", b"0")
    for count, address in enumerate([("127.0.0.1", port), ("::1", port), ("127.0.0.2", other)], 1):
        wait_until(lambda address=address: accepts(address), f"{address} accepts")
        assert Connection(address).ask(b"incr n 1") == b"%d" % count
    assert not accepts(("127.0.0.2", port)) and not accepts(("127.0.0.1", other))


def test_only_text_is_spoken_when_asked(start):
    with start(front=["-B", "ascii"]).connect() as connection:
        assert b"ERROR" in connection.ask(binary.request(Opcode.VERSION))
        assert connection.ask(b"mn") == b"MN"


def test_only_binary_is_spoken_when_asked(start):
    server = start(front=["-B", "binary"])
    assert binary.ask(server.connect(), binary.request(Opcode.NOOP, opaque=7)).opaque == 7
    with server.connect() as connection:
        connection.send(b"get a-key-as-long-as-a-binary-header\r\n")
        assert connection.rest() == b""


@pytest.mark.targets("micad", "proxy")
def test_a_unix_socket_that_is_full_of_short_answers_does_not_stop_its_client(start, socket_path):
    server = start(front=["-s", socket_path, "-t", 1])
    with server.connect() as writer, server.connect() as other:
        other.set(b"n", b"0")
        for _ in range(1000):
            writer.send(b"incr n 1\r\n")
            # So that each answer is written by itself.
            other.get(b"n")
        wait_until(lambda: other.get(b"n") == b"1000", "every command has run")
        assert [int(writer.line()) for _ in range(1000)] == list(range(1, 1001))


@pytest.mark.targets("micad")
def test_a_port_in_use_stops_the_start(server):
    assert server.endpoint in run(
        program("micad"), "-u", "root", "-p", server.port, "-l", server.host, status=1
    )


@pytest.fixture(params=["127.0.0.1", "::1"])
def udp(start, request):
    port = free_ports()
    start("-p", port, "-U", port, "-l", "127.0.0.1,::1").connect().ask(b"mn")
    return Udp((request.param, port))


@pytest.mark.targets("memcached", "micad")
def test_udp_serves_text_and_cuts_a_long_reply(udp):
    assert udp.ask(b"set k 5 0 1\r\nv\r\n") == b"STORED\r\n"
    for _ in range(20):
        assert udp.ask(b"append k 0 0 1000\r\n" + b"v" * 1000 + b"\r\n") == b"STORED\r\n"
    assert udp.ask(b"get k\r\n") == b"VALUE k 5 20001\r\n" + b"v" * 20_001 + b"\r\nEND\r\n"
    assert udp.ask(b"mg k s\r\n") == b"HD s20001\r\n"
    assert udp.ask(b"delete k\r\n") == b"DELETED\r\n"
    assert udp.ask(b"stats\r\n").endswith(b"END\r\n")


@pytest.mark.targets("micad")
def test_a_burst_of_large_udp_replies_is_not_held_all_at_once(start):
    port = free_ports()
    server = start("-p", port, "-U", port, "-l", "127.0.0.1", "-t", 1)
    process, udp = server.processes[0], Udp(("127.0.0.1", port))
    with server.connect() as connection:
        connection.set(b"k", bytes(1_000_000))
        before_mib = process.peak_resident_mib()
        # As one message, which the kernel cuts into 64 datagrams.
        request = FRAME.pack(0, 0, 1, 0) + b"get k\r\n"
        udp.socket.setsockopt(socket.SOL_UDP, UDP_SEGMENT, len(request))
        for _ in range(4):
            udp.socket.send(request * 64)
        wait_until(lambda: connection.stat("get_hits") == 256, "every request has run")
    assert process.peak_resident_mib() < before_mib + 48


@pytest.mark.targets("micad")
def test_udp_says_what_it_cannot_carry(udp):
    assert udp.ask(b"watch\r\n") == b"CLIENT_ERROR watch needs a connection\r\n"
    assert udp.ask(b"set k 0 0 5000\r\n" + b"v" * 5000 + b"\r\n") == b"STORED\r\n"
    assert udp.ask(b"get" + b" k" * 500 + b"\r\n") == b"SERVER_ERROR the reply is too large for UDP\r\n"


@pytest.mark.targets("memcached", "micad")
def test_udp_serves_binary(udp):
    def ask(packet):
        return binary.read_response(io.BytesIO(udp.ask(packet)).read)

    cas = ask(binary.set_request(b"k", b"v" * 5000)).cas
    found = ask(binary.request(Opcode.GETK, b"k", opaque=9))
    assert (found.key, found.value, found.cas, found.opaque) == (b"k", b"v" * 5000, cas, 9)


@pytest.mark.targets("memcached", "micad")
def test_udp_drops_a_request_that_is_cut_or_spans_datagrams(udp):
    udp.socket.send(b"abc")
    udp.send(b"set k 0 0 1\r\nv\r\n", datagrams=2)
    assert udp.ask(b"get k\r\n") == b"END\r\n"
