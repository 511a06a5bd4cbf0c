"""Clients that are too large, too slow, too greedy or too many harm nobody else.

Cost is measured as the server's CPU time and resident memory, which a busy machine does not inflate.
"""

import contextlib
import itertools
import os
import random
import resource
import socket
import statistics
import threading
import time
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import binary, wait_until
from harness.binary import HEADER, Opcode

pytestmark = pytest.mark.targets("micad", "proxy")

MIB = 1 << 20
LARGE = bytes(range(250)) * 4000


def cpu_seconds_during(server, action):
    before = sum(process.cpu_seconds() for process in server.processes)
    action()
    return sum(process.cpu_seconds() for process in server.processes) - before


def assert_idle(server):
    """Requires a whole second in which the server uses under 1% of a core."""
    wait_until(lambda: cpu_seconds_during(server, lambda: time.sleep(1)) < 0.01, "the server rests", 30)


def peak_mib(server):
    return max(process.peak_resident_mib() for process in server.processes)


def assert_serves_newcomers(server):
    with server.connect() as newcomer:
        for value in (b"small", LARGE):
            newcomer.set(b"newcomer", value)
            assert newcomer.get(b"newcomer") == value


@pytest.mark.parametrize(
    ("opening", "filler", "refusal"),
    [
        (b"get", b" key", b"CLIENT_ERROR line too long"),
        (b"set k 0 0 2000000000\r\n", b"v", b"SERVER_ERROR object too large"),
        (b"ms k 2000000000\r\n", b"v", b"SERVER_ERROR object too large"),
        (HEADER.pack(0x80, Opcode.SET, 1, 8, 0, 0, 1000 * MIB, 0, 0), b"\0", b"Too large"),
        (HEADER.pack(0x80, 0x77, 0, 0, 0, 0, 1000 * MIB, 0, 0), b"\0", b"Unknown command"),
        (HEADER.pack(0x80, Opcode.SET, 1, 8, 0, 0, 2**32 - 1, 0, 0), b"\0", b"Invalid arguments"),
        (HEADER.pack(0x80, Opcode.GET, 65535, 0, 0, 0, 65535, 0, 0), b"k", b"Invalid arguments"),
    ],
    ids=[
        "keys",
        "value",
        "meta value",
        "binary value",
        "unknown packet",
        "body",
        "binary key",
    ],
)
def test_input_past_a_limit_is_refused_at_little_cost(server, connection, opening, filler, refusal):
    def flood():
        with contextlib.suppress(ConnectionError):
            connection.send(opening)
            for piece in itertools.repeat(filler * (MIB // len(filler)), 200):
                connection.send(piece)

    before_mib = peak_mib(server)
    assert cpu_seconds_during(server, flood) < 2
    assert refusal in connection.reader.read1()
    assert peak_mib(server) < before_mib + 48
    assert_serves_newcomers(server)


@pytest.mark.targets("memcached", "micad", "proxy")
def test_a_line_that_cannot_be_a_command_ends_the_connection(connection):
    connection.send(b"set " + b"k" * 2100)
    assert connection.rest() == b""


@pytest.mark.flags("-t", 8, front=["-t", 8])
def test_long_gets_that_together_exceed_the_buffers_are_all_answered(server):
    def fetch(count):
        return server.connect().get_many([b"k" * 250] * count + [b"last"])

    server.connect().set(b"last", LARGE)
    with ThreadPoolExecutor(33) as pool:
        assert list(pool.map(fetch, [40_000] + [5000] * 32)) == [[(b"last", LARGE)]] * 33


@pytest.mark.parametrize(
    ("opening", "filler"),
    [
        (b"get", b" k"),
        (b"set k 0 0 9000000\r\n", b"vv"),
        (HEADER.pack(0x80, Opcode.SET, 1, 8, 0, 0, 9_000_000, 0, 0), b"\0\0"),
    ],
    ids=["keys", "value", "binary value"],
)
@pytest.mark.flags("-I", "16m", front=["-I", "16m"])
def test_a_byte_costs_the_same_however_much_came_before_it(server, connection, opening, filler):
    def cost_of_single_bytes(after_bytes):
        read_bytes = connection.stat("bytes_read")
        with server.connect() as slow:
            slow.send(opening + filler * (after_bytes // 2))
            wait_until(lambda: connection.stat("bytes_read") > read_bytes + after_bytes, "the bulk is read")

            def drip():
                for byte in filler * 500:
                    slow.send(bytes([byte]))
                    time.sleep(0.0003)  # So that each is read alone.

            return cpu_seconds_during(server, drip)

    assert cost_of_single_bytes(8 * MIB) < 3 * cost_of_single_bytes(1000) + 0.03


def test_ten_times_the_keys_cost_about_ten_times_as_much(server, connection):
    def cost(count):
        return cpu_seconds_during(server, lambda: connection.get_many([b"absent"] * count))

    assert cost(500_000) < 30 * cost(50_000) + 0.1


@pytest.mark.parametrize(
    "stream",
    [
        b"get large\r\n" * 500,
        b"get" + b" large" * 500 + b"\r\n",
        binary.request(Opcode.GET, b"large") * 500,
        b"get large:NUMBER\r\n" * 50,
        b"get" + b" medium" * 20_000 + b"\r\n",
        b"get" + b" page" * 2000 + b"\r\n",
        b"set k 0 0 1000000\r\nv",
        b"set k 0 0 1000000\r\n" + LARGE[1:],
        binary.set_request(b"k", LARGE)[:-1],
        b"get" + b" key" * 250_000,
    ],
    ids=[
        "never read gets",
        "never read a multi-get",
        "never read binary gets",
        "never read different values",
        "never read many medium values",
        "never read many pages",
        "announce a value",
        "stall near a value's end",
        "stall in a binary value",
        "stall in a long line",
    ],
)
@pytest.mark.flags("-m", 64)
def test_400_stalled_clients_neither_swell_the_server_nor_stop_others(server, connection, stream):
    connection.send(
        b"".join(b"set fill:%d 0 0 20000 noreply\r\n%s\r\n" % (n, bytes(20_000)) for n in range(4000))
    )
    connection.set(b"large", LARGE)
    connection.set(b"medium", bytes(1000))
    connection.set(b"page", bytes(8000))
    for number in range(55 if b"NUMBER" in stream else 0):
        connection.set(b"large:%d" % number, LARGE)

    started = time.monotonic()
    with contextlib.ExitStack() as stack:
        unsent = {}
        for client in range(400):
            stalled = stack.enter_context(server.connect()).socket
            stalled.setblocking(False)
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            unsent[stalled] = memoryview(stream.replace(b"NUMBER", b"%d" % (client % 55)))
        for _ in range(20):
            for stalled, rest in unsent.items():
                with contextlib.suppress(BlockingIOError, ConnectionError):
                    unsent[stalled] = rest[stalled.send(rest) :]
            assert connection.ask(b"mn") == b"MN"

        assert_serves_newcomers(server)
        assert_idle(server)
        assert peak_mib(server) < 160
        assert connection.stat("stall_kicks") == 0 or time.monotonic() - started > 30


def test_a_watcher_that_never_reads_costs_bounded_memory(server, connection):
    watcher = server.connect()
    assert watcher.ask(b"watch fetchers") == b"OK"
    keys = [b"%" * 250] * 1000
    connection.get_many(keys)
    before_mib = peak_mib(server)
    for _ in range(100):  # 75 MB of lines.
        connection.get_many(keys)
    assert peak_mib(server) < before_mib + 24
    assert any(b"skipped=" in line for line in iter(watcher.line, b""))


def test_past_the_limit_on_watchers_newcomers_are_told_so(server):
    watchers = [server.connect() for _ in range(21)]
    answers = [watcher.ask(b"watch").split()[0] for watcher in watchers]
    assert answers == [b"OK"] * 20 + [b"WATCHER_TOO_MANY"]


def test_a_meta_command_with_too_many_words_is_refused(connection):
    assert connection.ask(b"mg k" + b" v" * 30).startswith(b"CLIENT_ERROR")
    assert connection.ask(b"mn") == b"MN"


@pytest.mark.flags("-D", ":")
def test_prefixes_are_counted_up_to_their_limit(connection):
    connection.get_many([b"%d:k" % number for number in range(5000)])
    connection.send(b"stats detail dump\r\n")
    assert len(connection.lines_until()) == 4096


def test_every_value_refused_for_its_size_is_counted(connection):
    for size_bytes in (MIB - 10, 2 * MIB):
        connection.send(b"set k 0 0 %d\r\n%s\r\n" % (size_bytes, bytes(size_bytes)))
        assert connection.line().startswith(b"SERVER_ERROR object too large")
    assert connection.stat("store_too_large") == 2


@pytest.mark.flags("-t", 1, front=["-t", 1])
def test_an_endless_pipeline_does_not_starve_others(server, connection):
    connection.set(b"n", b"0")
    greedy = server.connect()

    def pump():
        with contextlib.suppress(OSError):
            for piece in itertools.repeat(b"incr n 1 noreply\r\n" * 100_000, 1000):
                greedy.send(piece)

    pumper = threading.Thread(target=pump)
    pumper.start()
    wait_until(lambda: connection.get(b"n") != b"0", "the pipeline flows")
    counts = [int(connection.get(b"n")) for _ in range(100)]
    still_flowing = pumper.is_alive()
    greedy.socket.shutdown(socket.SHUT_RDWR)
    pumper.join()

    assert still_flowing and counts[-1] > counts[0]
    assert statistics.median(after - before for before, after in itertools.pairwise(counts)) < 20_000


def answers(connection):
    try:
        return connection.ask(b"mn") == b"MN"
    except ConnectionError:
        return False


@pytest.mark.flags(front=["-c", 30])
def test_past_the_connection_limit_newcomers_are_told_so(server, connection):
    wait_until(lambda: connection.stat("curr_connections") == 1, "only this client is connected")
    admitted = [server.connect() for _ in range(29)]
    assert all(map(answers, admitted))
    for _ in range(50):
        with server.connect() as refused:
            assert refused.rest() == b"ERROR Too many open connections\r\n"
    assert connection.stat("rejected_connections") == 50
    assert_idle(server)

    admitted.pop().close()
    wait_until(lambda: answers(server.connect()), "a newcomer is admitted")


def test_without_descriptors_it_neither_spins_nor_stays_deaf(server, connection):
    connection.set(b"k", b"v")
    pid = server.process.pid
    limit = max(map(int, os.listdir(f"/proc/{pid}/fd"))) + 6
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, limit))

    crowd = [server.connect() for _ in range(50)]
    assert crowd[-1].rest() == b"ERROR Too many open connections\r\n"
    assert_idle(server)
    assert connection.get(b"k") == b"v"
    assert len(server.process.output().splitlines()) < 30

    for client in crowd:
        client.close()
    wait_until(lambda: answers(server.connect()), "a newcomer is admitted")


def test_an_idle_server_uses_no_cpu(server, connection):
    assert_serves_newcomers(server)
    connection.set(b"k", b"v", exptime=1000)
    idlers = [server.connect() for _ in range(100)]
    assert all(map(answers, idlers))
    assert_idle(server)


@pytest.mark.flags("-vv", "-D", ":", front=["-vv"])
def test_a_key_cannot_forge_a_line(server, connection):
    keys = [
        b"a\r\nFORGED 1\r\n:b",
        b"a\nFORGED 2\n:b",
        b"a\rFORGED 3\r:b",
        b"a FORGED=4 :b",
        b"a\x1b[2J\0 :b",
    ]
    watcher = server.connect()
    assert watcher.ask(b"watch fetchers mutations deletions") == b"OK"
    with server.connect() as packets:
        for key in keys:
            binary.ask(packets, binary.set_request(key, b"v"))
            for _ in range(300):  # Enough to be sampled as hot.
                binary.ask(packets, binary.request(Opcode.GET, key))
            binary.ask(packets, binary.request(Opcode.STAT, key))

    commands = [b"lru_crawler metadump all", b"lru_crawler mgdump all", b"stats cachedump 1 0"]
    commands += [b"stats detail dump", b"stats hotkeys"]
    for key, form in itertools.product(keys, [b"mg %s b k", b"me %s b", b"ma %s b k", b"md %s b k"]):
        commands.append(form % b64encode(key))
    transcript = []
    for command in commands:
        connection.send(command + b"\r\nmn\r\n")
        lines = list(iter(connection.line, b"MN"))
        assert len(lines) > len(keys) or not command.startswith((b"lru_crawler", b"stats cachedump"))
        assert any(b"FORGED" in line for line in lines) or not command.startswith(b"stats")
        transcript += lines

    connection.get(b"last")
    while b"key=last " not in (line := watcher.line()):
        transcript.append(line)
    transcript += [process.log.read_bytes() for process in server.processes]
    words = b"\n".join(transcript).split()
    assert not [word for word in words if word.startswith(b"FORGED") or b"\x1b" in word]


@pytest.mark.parametrize("first_byte", [b"g", b"\x80"], ids=["text", "binary"])
def test_random_bytes_lose_nothing(server, connection, first_byte):
    connection.set(b"kept", b"v")
    noise = random.Random(1)
    for _ in range(200):
        with server.connect() as garbler, contextlib.suppress(OSError):
            garbler.send(first_byte + noise.randbytes(noise.choice([3, 23, 100, 5000])))
            garbler.socket.shutdown(socket.SHUT_WR)
            garbler.rest()
    assert connection.get(b"kept") == b"v"
