"""The calls that real NICs need are made, though no virtual device needs them."""

import time

from harness import run, wait_until
from harness.udp import Udp

from .frames import NODE_IP
from .quirks import said
from .rig import STOCK_PORT, TAP, bench, join, make_veth


def test_the_driver_is_told_an_mtu_that_was_asked_for(rig):
    rig.micad_on_tap(flags=("--dpdk-mtu", 1450))
    assert "mtu 1450" in run("ip", "link", "show", TAP)


def test_the_default_mtu_is_the_most_that_the_device_takes(quirks):
    node = quirks.micad("mtu-1460")
    assert "MTU 1460" in node.process.output()
    assert "mtu 1460" in run("ip", "link", "show", TAP)


def test_an_interface_of_the_hosts_keeps_its_mtu(rig):
    node = rig.micad(f"net_af_packet0,iface={make_veth(mtu_bytes=1450)}")
    assert "MTU 1450" in node.process.output()
    assert "mtu 1450" in run("ip", "link", "show", "node0")


def test_a_nic_that_filters_tags_is_told_ours(quirks):
    assert "VLAN 42 passes" in said(quirks.micad("vlan-filter", flags=("--dpdk-vlan", 42)))


def test_a_full_queue_drops_its_own_packets(quirks):
    assert said(quirks.micad(cores=2)) == ["queue 0 drops when full", "queue 1 drops when full"]


def test_one_refused_rule_leaves_the_others(quirks):
    node = quirks.micad("no-rule-for-queue-0", cores=2)
    assert said(node)[-1] == "a rule for queue 1"
    assert "steering is partly on" in node.process.output()
    assert node.metric("mica_dpdk_steering") == 0


def test_three_cores_serve_on_a_device_that_needs_a_power_of_two(quirks):
    node = quirks.micad("power-of-two", cores=3)
    assert "queues 2" in node.process.output()
    join(TAP)
    run(*bench("--seconds", 0.1))
    assert node.metric("memcached_current_items") == 2000


def test_a_driver_that_spins_on_each_question_is_asked_seldom(quirks):
    started = time.monotonic()
    node = quirks.micad("slow-link")
    join(TAP)
    wait_until(lambda: said(node).count("the link is asked for") >= 3, "the link is asked for again")
    # Each question costs 10 ms, which earns a pause of a second.
    assert time.monotonic() - started > 2
    assert Udp((NODE_IP, STOCK_PORT)).ask(b"mn\r\n") == b"MN\r\n"
