"""The details that clients depend on, and that broke other replacements for memcached."""

import re
import time
from base64 import b64encode

import pytest

from harness import binary, wait_until
from harness.binary import Opcode, Status

LARGEST_VALUE_BYTES = 1_048_516


def test_the_version_is_a_bare_memcached_version(server, connection):
    version = re.fullmatch(rb"VERSION (1\.6\.\d+)", connection.ask(b"version"))[1]
    assert connection.stats()["version"].encode() == version
    with server.connect() as packets:
        assert binary.ask(packets, binary.request(Opcode.VERSION)).value == version


@pytest.mark.targets("proxy")
def test_the_proxy_answers_version_without_its_nodes(server, connection):
    server.processes[1].kill()
    assert connection.ask(b"version") == b"VERSION 1.6.45"


def test_errors_are_silent_under_noreply(connection):
    connection.set(b"word", b"text")
    connection.send(b"incr word 1 noreply\r\nincr word x noreply\r\ndelete absent noreply\r\n")
    connection.send(b"add word 0 0 1 noreply\r\nx\r\ntouch word x noreply\r\n")
    connection.send(b"set large 0 0 2000000 noreply\r\n" + bytes(2_000_000) + b"\r\n")
    assert connection.ask(b"mn") == b"MN"


def test_quit_after_a_noreply_write_still_applies_it(server, connection):
    for number in range(30):
        with server.connect() as brief:
            brief.send(b"set k%d 0 0 1 noreply\r\nv\r\nquit\r\n" % number)
            assert brief.rest() == b""
        assert connection.get(b"k%d" % number) == b"v"


def test_every_connection_sees_that_an_item_was_fetched(server, connection):
    for number in range(16):
        connection.set(b"k%d" % number, b"v")
        with server.connect() as reader:
            assert reader.get(b"k%d" % number) == b"v"
        assert connection.ask(b"mg k%d h" % number) == b"HD h1"


def test_writes_apply_when_the_client_closes_without_reading(server, connection):
    with server.connect() as brief:
        brief.send(b"".join(b"set k%d 0 0 1 noreply\r\nv\r\n" % number for number in range(2000)))
    wait_until(lambda: connection.stat("curr_items") == 2000, "all writes apply")


def test_a_client_that_has_finished_sending_still_gets_its_replies(connection):
    connection.send(b"set k 0 0 1\r\nv\r\nget k\r\n")
    connection.socket.shutdown(1)
    assert connection.rest() == b"STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n"


@pytest.mark.parametrize(("exptime", "lives"), [(-1, False), (2_592_000, True), (2_592_001, False)])
def test_text_expiry_at_its_edges(connection, exptime, lives):
    connection.set(b"k", b"old")
    connection.set(b"k", b"new", exptime=exptime)
    assert connection.get(b"k") == (b"new" if lives else None)


def test_binary_expiry_of_all_ones_is_not_negative(connection):
    binary.ask(connection, binary.set_request(b"k", b"v", exptime=0xFFFFFFFF))
    assert binary.ask(connection, binary.request(Opcode.GET, b"k")).value == b"v"


def test_items_expire_on_time(connection):
    began = time.monotonic()
    connection.set(b"relative", b"v", exptime=3)
    connection.set(b"absolute", b"v", exptime=int(time.time()) + 4)
    connection.set(b"touched", b"v", exptime=3)
    assert connection.ask(b"touch touched 100") == b"TOUCHED"
    for key in (b"relative", b"absolute"):
        wait_until(lambda key=key: connection.get(key) is None, "it expires", 10)
        assert time.monotonic() - began > 1
    assert connection.get(b"touched") == b"v"


def test_an_oversized_set_is_swallowed_and_deletes_the_old_value(connection):
    connection.set(b"k", bytes(LARGEST_VALUE_BYTES))
    assert connection.get(b"k") == bytes(LARGEST_VALUE_BYTES)
    body = (b"flush_all\r\n" * 100_000)[: LARGEST_VALUE_BYTES + 1]
    assert (
        connection.ask(b"set k 0 0 %d\r\n%s" % (len(body), body))
        == b"SERVER_ERROR object too large for cache"
    )
    assert connection.get(b"k") is None
    assert (connection.stat("cmd_flush"), connection.stat("store_too_large")) == (0, 1)


def test_an_oversized_binary_set_deletes_the_old_value(connection):
    assert binary.ask(connection, binary.set_request(b"k", b"old")).status == Status.OK
    assert binary.ask(connection, binary.set_request(b"k", bytes(2 << 20))).status == Status.TOO_LARGE
    assert binary.ask(connection, binary.request(Opcode.GET, b"k")).status == Status.NOT_FOUND


def test_text_keys_may_hold_control_and_high_bytes(connection):
    key = bytes(byte for byte in range(1, 253) if byte not in b" \n")
    connection.set(key, b"v")
    assert connection.get(key) == b"v"


def test_binary_and_base64_name_the_same_key_with_spaces(server, connection):
    with server.connect() as packets:
        binary.ask(packets, binary.set_request(b"a b", b"one"))
        assert (connection.ask(b"mg %s b v" % b64encode(b"a b")), connection.line()) == (b"VA 3", b"one")
        assert connection.ask(b"ms YSBi 3 b\r\ntwo") == b"HD"
        assert connection.ask(b"mg YSBi b k") == b"HD kYSBi b"
        assert binary.ask(packets, binary.request(Opcode.GET, b"a b")).value == b"two"


def test_lines_may_end_in_spaces_or_a_bare_line_feed(connection):
    connection.send(b"set a 2 0 1 \r\nv\r\nget a\ndelete a \r\nset a 0 0 1\nv\r\ndelete a 0\r\nstats \r\n")
    lines = connection.lines_until() + connection.lines_until()
    assert lines[:6] == [b"STORED", b"VALUE a 2 1", b"v", b"DELETED", b"STORED", b"DELETED"]
    assert lines[6].startswith(b"STAT pid ")


def test_an_overlong_key_does_not_close_the_connection(connection):
    assert connection.ask(b"get " + b"k" * 251) == b"CLIENT_ERROR bad command line format"
    connection.send(b"mn\r\n")
    assert not any(connection.lines_until(b"MN"))


def test_counters_are_decimal_text_that_wraps_up_and_stops_at_zero(connection):
    connection.set(b"n", b"9")
    assert connection.ask(b"incr n 1") == b"10"
    assert connection.get(b"n") == b"10"
    assert connection.ask(b"incr n %d" % (2**64 - 7)) == b"3"
    assert connection.ask(b"decr n 4") == b"0"


def test_flags_are_32_bits_and_replaced_on_overwrite(connection):
    for flags in (2**32 - 1, 0, 2**31):
        connection.set(b"k", b"v", flags=flags)
        assert connection.ask(b"mg k f") == b"HD f%d" % flags


def test_a_get_holds_many_thousands_of_keys_and_answers_repeats(connection):
    keys = [b"key:%040d" % number for number in range(100)]
    for key in keys[::2]:
        connection.set(key, key[-3:])
    assert connection.get_many(keys * 200) == [(key, key[-3:]) for key in keys[::2]] * 200


def test_the_quiet_batch_that_dalli_5_sends(connection):
    connection.set(b"b", b"two", flags=1)
    connection.send(b"mg a v f k q s\r\nmg b v f k q s\r\nmg c v f k q s\r\nmn\r\n")
    assert connection.lines_until(b"MN") == [b"VA 3 f1 kb s3", b"two"]


@pytest.mark.parametrize(
    ("command", "replies"),
    [
        (b"bogus", [b"ERROR"]),
        (b"delete a b c d e", [b"ERROR"]),
        (b"set k 0 0 -1", [b"CLIENT_ERROR bad command line format"]),
        (b"set k 0 0 1\r\nlonger", [b"CLIENT_ERROR bad data chunk", b"ERROR"]),
        (b"incr k 1", [b"CLIENT_ERROR cannot increment or decrement non-numeric value"]),
        (b"incr k x", [b"CLIENT_ERROR invalid numeric delta argument"]),
        (b"touch k soon", [b"CLIENT_ERROR invalid exptime argument"]),
        (b"mg k v v", [b"CLIENT_ERROR duplicate flag"]),
        (b"mg k y", [b"CLIENT_ERROR invalid flag"]),
    ],
)
def test_a_malformed_command_gets_an_error_and_loses_nothing(connection, command, replies):
    connection.set(b"k", b"kept")
    connection.send(command + b"\r\n")
    assert [connection.line() for _ in replies] == replies
    assert connection.get(b"k") == b"kept"


def test_a_malformed_packet_ends_only_its_own_connection(server, connection):
    connection.set(b"k", b"kept")
    with server.connect() as packets:
        assert binary.ask(packets, binary.request(0x77)).status == Status.UNKNOWN_COMMAND
        assert binary.ask(packets, binary.request(Opcode.SET, b"k", b"no extras")).status == Status.INVALID
        assert packets.rest() == b""
    assert connection.get(b"k") == b"kept"
