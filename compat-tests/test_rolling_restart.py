"""Nodes that restart with their items, behind the proxy, lose only the keys whose writes they missed."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import wait_until
from test_old_values import KEYS, CheckedLoad, Pool, fill, held_by, write

pytestmark = pytest.mark.targets("proxy")


def test_a_rolling_restart_keeps_every_item_but_those_written_meanwhile(lab, tmp_path):
    nodes = [lab.micad("-e", tmp_path / f"cache-{number}", native=True) for number in range(3)]
    pool = Pool(lab, nodes, "--node-timeout", 3)
    load, stop = CheckedLoad(0, [pool]), threading.Event()
    expected = dict.fromkeys(KEYS, b"old")

    def restart(number, node):
        missed = list(held_by(node))[::10]
        node.process.signal(signal.SIGTERM)
        assert node.process.wait() == 0
        for reply in write(connection, None, missed[::2]) + write(connection, b"new", missed[1::2]):
            assert reply.startswith(b"SERVER_ERROR ")
        for key in missed:
            del expected[key]
        node = lab.micad("-e", tmp_path / f"cache-{number}", "--native-port", node.native_port)

        # Reading all the time, so that the first answers of the node that returns are checked too.
        def is_warm():
            found = dict(connection.get_many(KEYS))
            assert found.items() <= expected.items()
            return found == expected

        wait_until(is_warm, "every other key hits again")
        pool.wait_until_repaired()
        assert not held_by(node).keys() & missed
        goal = load.hits + 2000
        wait_until(lambda: run.done() or load.hits > goal, "the load has run")

    with pool.proxy.connect() as connection, ThreadPoolExecutor(1) as threads:
        fill(connection, b"old")
        run = threads.submit(load.run, stop)
        try:
            for number, node in enumerate(nodes):
                restart(number, node)
        finally:
            stop.set()
        run.result()
    assert pool.metric("mica_proxy_node_flushes_total") == 0
    assert pool.metric("mica_proxy_node_replayed_keys_total") >= len(KEYS) - len(expected)
