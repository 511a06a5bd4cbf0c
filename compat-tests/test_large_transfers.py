"""Clients with large values or long pipelines wait if they must, and are never cut off."""

import os
import random
import resource
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from harness import wait_until

# The flags of Loki's chart, which allows its pod 1.2 times -m.
LOKI = pytest.mark.flags("-m", 256, "-I", "5m", "-t", 4, front=["-I", "5m"])
MAX_PEAK_MIB = 1.15 * 256

NOISE = random.Random(1).randbytes(3_000_000)


def value_of(number, size_bytes):
    return NOISE[number : number + size_bytes]


def fill(connection):
    """Leaves a cache of 256 MiB full."""
    for number in range(200):
        connection.set(b"fill:%d" % number, value_of(number, 1_500_000))


def assert_within_bounds(server, connection):
    if server.target != "memcached":
        assert connection.stat("stall_kicks") == 0
        assert max(process.peak_resident_mib() for process in server.processes) <= MAX_PEAK_MIB


def assert_reads(reader, expected):
    for key, value in expected:
        assert reader.line() == b"VALUE %s 0 %d" % (key, len(value))
        is_intact = reader.read(len(value)) == value and reader.line() == b""
        assert is_intact, key
    assert reader.line() == b"END"


@LOKI
def test_150_clients_that_wait_before_they_read_nine_large_values_get_them_all(server, connection):
    fill(connection)
    items = [(b"chunk:%d" % number, value_of(number, 1_400_000)) for number in range(9)]
    for key, value in items:
        connection.set(key, value)

    order = random.Random(2)
    readers = [(server.connect(), order.sample(items, 9)) for _ in range(150)]
    for reader, wanted in readers:
        reader.send(b"get %s\r\n" % b" ".join(key for key, _ in wanted))
    time.sleep(10)  # The clients' pause.
    assert connection.get(items[0][0]) == items[0][1]

    # As one thread does, which cannot serve a connection while it waits for another.
    for reader, wanted in order.sample(readers, len(readers)):
        assert_reads(reader, wanted)
    assert_within_bounds(server, connection)


@LOKI
def test_late_readers_of_different_values_get_them_all(server, connection):
    items = [(b"chunk:%d" % number, value_of(number, 1_500_000)) for number in range(100)]
    for key, value in items:
        connection.set(key, value)

    def fetch(first):
        wanted = (items * 2)[first : first + 8]
        with server.connect() as reader:
            reader.send(b"get %s\r\n" % b" ".join(key for key, _ in wanted))
            time.sleep(1.5)  # The client's pause.
            assert_reads(reader, wanted)

    with ThreadPoolExecutor(100) as pool:
        list(pool.map(fetch, range(100)))
    assert_within_bounds(server, connection)


@pytest.mark.parametrize("flags", [[], ["-M"]], ids=["cache", "store"])
def test_a_reply_under_way_keeps_its_value_whatever_becomes_of_the_item(start, flags):
    server = start("-m", 64, "-I", "4m", *flags, front=["-I", "4m"])
    connection, readers = server.connect(), []
    for number, change in enumerate([b"mn", b"delete k", b"flush_all", b"append k 0 0 1\r\n!"]):
        connection.set(b"k", value_of(number, 2_000_000))
        reader = server.connect()
        reader.send(b"get k\r\n")
        reader.socket.recv(1, socket.MSG_PEEK)
        readers.append(reader)
        connection.ask(change)
    for number in range(100):
        connection.set(b"k", value_of(100 + number, 2_000_000))

    for number, reader in enumerate(readers):
        assert_reads(reader, [(b"k", value_of(number, 2_000_000))])


@pytest.mark.targets("micad")
@pytest.mark.flags("-m", 128, "-t", 4, "--mode", "erew")
def test_slow_readers_of_other_cores_values_keep_nobody_waiting(server, connection):
    readers = []
    for number in range(80):
        item = (b"chunk:%d" % number, value_of(number, 1_000_000))
        connection.set(*item)
        readers.append((server.connect(), item))
    for reader, (key, _) in readers:
        reader.send(b"get %s\r\n" % key)

    for reader, _ in readers:
        reader.socket.recv(1, socket.MSG_PEEK)
    for reader, item in readers:
        assert_reads(reader, [item])


@pytest.fixture
def busy_cpus(lab):
    for _ in range(min(2, len(os.sched_getaffinity(0)))):
        lab.spawn(sys.executable, "-c", "while True: pass")


@LOKI
def test_200_clients_that_write_large_values_on_a_busy_machine_store_them_all(server, connection, busy_cpus):
    fill(connection)

    def store(client):
        with server.connect() as writer:
            for number in range(3):
                writer.set(b"chunk:%d:%d" % (client, number), value_of(client, 1_500_000))

    with ThreadPoolExecutor(200) as pool:
        list(pool.map(store, range(200)))
    found = connection.get_many([b"chunk:%d:2" % client for client in range(0, 200, 4)])
    assert found and all(value == value_of(int(key.split(b":")[1]), 1_500_000) for key, value in found)
    assert_within_bounds(server, connection)


def test_a_get_of_300_000_long_keys_is_answered(connection):
    keys = [b"%060d" % number for number in range(300_000)]
    items = [(key, key[-6:]) for key in keys[::1000]]
    for key, value in items:
        connection.set(key, value)
    assert connection.get_many(keys) == items


# memcached passes only if the kernel happens to grow its send buffer in time.
@pytest.mark.targets("micad", "proxy")
def test_a_client_may_write_a_long_pipeline_before_it_reads_any_answer(connection):
    connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 << 10)
    connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 << 10)
    connection.set(b"k", bytes(1000))
    command = b"get k\r\nset other 0 0 30000\r\n%s\r\n" % bytes(30_000)
    answer = b"VALUE k 0 1000\r\n%s\r\nEND\r\nSTORED\r\n" % bytes(1000)
    for _ in range(1500):
        connection.send(command)
    assert connection.read(1500 * len(answer)) == 1500 * answer


def unsent_bytes(server):
    """What the kernel holds for each of the server's clients."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    established = [row for row in rows if row[1].endswith(f":{server.port:04X}") and row[3] == "01"]
    return [int(row[4].partition(":")[0], 16) for row in established]


@pytest.mark.targets("micad", "proxy")
@pytest.mark.flags(front=["-c", 4096])
def test_the_kernel_holds_little_for_2000_slow_readers(server, connection):
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    connection.set(b"k", value_of(0, 300_000))
    readers = []
    for _ in range(2000):
        readers.append(server.connect())
        readers[-1].socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        readers[-1].send(b"get k\r\n" * 20)

    wait_until(lambda: sum(map(bool, unsent_bytes(server))) >= 2000, "every reader has a backlog", 60)
    assert sum(unsent_bytes(server)) < 2000 * (128 << 10)
    assert_reads(readers[0], [(b"k", value_of(0, 300_000))])
