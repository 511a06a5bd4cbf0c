"""A port that is reset or removed comes back as it was, or the process ends to be restarted."""

import signal

import pytest

from harness import run, wait_until
from harness.udp import Udp

from .frames import NODE_IP, NODE_MAC
from .quirks import said
from .rig import STOCK_PORT, TAP, bench, join, make_veth

RECOVERIES = "mica_dpdk_recoveries_total"
FRAMES = "mica_dpdk_frames_received_total"
NIC_FRAMES = "mica_dpdk_nic_frames_received_total"


def wait_for_recovery(node, count=1):
    wait_until(lambda: node.metric(RECOVERIES) == count, "the port has recovered", timeout_seconds=5)


def stop_with_every_buffer_back(node):
    buffers = node.metric("mica_dpdk_buffers")
    node.process.signal(signal.SIGTERM)
    assert node.process.wait() == 0
    assert f"with {buffers} of {buffers} buffers back" in node.process.output()


def test_resets_under_a_checked_load_lose_no_item(quirks, rig):
    node = quirks.micad("virtual-function", "no-rule-for-queue-0", cores=2)
    join(TAP)
    items = {b"kept-%d" % number: b"%d" % number * 100 for number in range(100)}
    with node.server.connect() as connection:
        for key, value in items.items():
            connection.set(key, value)
    load = rig.lab.spawn(*bench("--seconds", 4))

    for count, fault in enumerate(["reset", "hang"], 1):
        enough = node.metric(FRAMES) + 200
        wait_until(lambda enough=enough: node.metric(FRAMES) > enough, "the load is served")
        counted = node.metric(NIC_FRAMES)
        quirks.inject(fault)
        wait_for_recovery(node, count)
        assert node.metric(NIC_FRAMES) >= counted
        assert said(node)[-1] == "a rule for queue 1"
    assert load.wait() == 0

    over_dpdk = Udp((NODE_IP, STOCK_PORT))
    for key, value in items.items():
        assert over_dpdk.ask(b"mg %s v\r\n" % key) == b"VA %d\r\n%s\r\n" % (len(value), value)
    assert node.metric("memcached_current_items") == 2000 + len(items)
    assert NODE_MAC.hex(":") in run("ip", "link", "show", TAP)
    stop_with_every_buffer_back(node)


@pytest.mark.parametrize("fault", ["remove", "unbind", "reset"])
def test_a_device_that_is_removed_or_will_not_reset_is_probed_again(quirks, fault):
    node = quirks.micad("reset-fails", device=f"net_af_packet0,iface={make_veth()}")
    assert Udp((NODE_IP, STOCK_PORT)).ask(b"ms k 1\r\nv\r\n") == b"HD\r\n"
    quirks.inject(fault)
    wait_for_recovery(node)
    node.wait_for_link(up=True)
    run("ping", "-c", 1, "-w", 20, NODE_IP)
    assert Udp((NODE_IP, STOCK_PORT)).ask(b"mg k v\r\n") == b"VA 1\r\nv\r\n"
    stop_with_every_buffer_back(node)


def test_a_driver_that_repairs_itself_is_waited_for(quirks):
    node = quirks.micad()
    join(TAP)
    quirks.inject("recovering")
    node.wait_for_link(up=False)
    assert not node.is_ready()

    quirks.inject("recovered")
    wait_for_recovery(node)
    wait_until(node.is_ready, "it is ready again")
    assert Udp((NODE_IP, STOCK_PORT)).ask(b"mn\r\n") == b"MN\r\n"


def test_a_port_that_stays_dead_ends_the_process_with_the_cause(quirks):
    node = quirks.micad()
    quirks.inject("break")
    assert node.process.wait(60) == 1
    assert "cannot recover a port: DPDK port net_tap0 cannot start" in node.process.output().splitlines()[-1]
