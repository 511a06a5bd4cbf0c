"""A stop answers every request that it has applied, and no client can hold it up for long."""

import contextlib
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_until
from harness.servers import accepts

pytestmark = pytest.mark.targets("micad", "proxy")


def increment_until_closed(connection, key):
    """Keeps the socket full of increments, and returns the last answer."""

    def flood():
        with contextlib.suppress(OSError):
            while True:
                connection.send(b"incr %s 1\r\n" % key * 200)

    threading.Thread(target=flood, daemon=True).start()
    return int(connection.rest().split()[-1])


@pytest.mark.targets("proxy")
def test_every_increment_that_a_stopping_proxy_applied_is_answered(lab):
    node = lab.micad(native=True)
    proxy, direct = lab.proxy([node]), node.connect()
    keys = [b"counter:%d" % number for number in range(8)]
    for key in keys:
        direct.set(key, b"0")
    with ThreadPoolExecutor(len(keys)) as pool:
        answers = [pool.submit(increment_until_closed, proxy.connect(), key) for key in keys]
        wait_until(lambda: all(int(value) > 1000 for _, value in direct.get_many(keys)), "all are under way")
        proxy.process.signal(signal.SIGTERM)
        assert proxy.process.wait() == 0
    assert [answer.result() for answer in answers] == [int(direct.get(key)) for key in keys]


@pytest.mark.parametrize("mode", ["crcw", "erew"])
def test_replies_that_were_begun_are_finished(start, mode):
    server = start("--mode", mode)
    reader, keys, value = server.connect(), [b"key:%d" % number for number in range(16)], bytes(900_000)
    for key in keys:
        reader.set(key, value)
    reader.send(b"get %s\r\n" % b" ".join(keys))
    reader.reader.peek(1)
    # A socket that is closed with input unread is reset, and what it had yet to send is lost.
    reader.send(b"mn\r\n")

    server.process.signal(signal.SIGTERM)
    wait_until(lambda: not accepts(server.address), "the port closes")
    assert reader.values() == [(key, value) for key in keys]
    assert server.process.wait() == 0


def test_clients_that_never_read_or_finish_do_not_prevent_a_stop(server, connection):
    connection.set(b"large", bytes(900_000))
    deaf, slow, watcher = server.connect(), server.connect(), server.connect()
    deaf.send(b"get large\r\n" * 100)
    deaf.reader.peek(1)
    slow.send(b"set k 0 0 10\r\nhalf")
    assert watcher.ask(b"watch") == b"OK"
    server.process.signal(signal.SIGTERM)
    assert server.process.wait() == 0
