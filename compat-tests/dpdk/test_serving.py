"""Stock clients, the proxy and the benchmark against nodes, with DPDK on either side."""

import random
import sys
from functools import partial

import pytest

from harness import REPOSITORY, run, wait_until
from harness.udp import Udp

from .frames import KERNEL_IP, NODE_IP
from .rig import NATIVE_PORT, NODE, STOCK_PORT, TAP, TAP_DEVICE, bench, eal, join, make_veth


def stores(connection):
    return connection.ask(b"set probe 0 0 0\r\n") == b"STORED"


def check_items(server):
    """Stores values of many sizes over several connections, and reads each back over another."""
    generator = random.Random(1)
    sizes = [0, 1, 1300, 1500, 100_000, 1_000_000, *range(2, 60)]
    items = {b"key-%d" % size: generator.randbytes(size) for size in sizes}
    connections = [server.connect() for _ in range(4)]
    for connection in connections:
        wait_until(partial(stores, connection), "the node is reached")
    for key, value in items.items():
        generator.choice(connections).set(key, value)
    for connection in connections:
        with connection:
            assert dict(connection.get_many(list(items))) == items


def test_the_proxy_agrees_with_memcached_while_cores_hand_packets_off(rig):
    # One queue for two cores, because with one each a tap soon learns which queue answers a flow.
    node = rig.micad_on_tap(cores=2, flags=("-m", 256, "--dpdk-queues", 1))
    proxy = rig.proxy(NODE).server
    differential = ("-m", "pytest", "test_differential.py", "--external", proxy.endpoint)
    assert "4 passed" in run(sys.executable, *differential, cwd=REPOSITORY / "compat-tests")

    assert node.metric("mica_dpdk_handoffs_total") > 1000
    assert node.metric("mica_dpdk_steering") == 0
    assert node.process.output().count("steering is off") == 1


def test_each_core_serves_on_a_queue_of_its_own(rig):
    node = rig.micad_on_tap(cores=2)
    check_items(rig.proxy(NODE, "-t", 4).server)
    assert all(node.metric("mica_dpdk_frames_sent_total", core=core) > 20 for core in (0, 1))


def test_values_on_flash_are_served(rig, tmp_path):
    node = rig.micad_on_tap(cores=2, flags=("-m", 8, "-o", f"ext_path={tmp_path}/flash:64m"))
    generator = random.Random(1)
    items = {b"key-%d" % number: generator.randbytes(10_000) for number in range(2000)}
    with rig.proxy(NODE, "--node-timeout", 30).server.connect() as connection:
        wait_until(partial(stores, connection), "the node is reached")
        for key, value in items.items():
            connection.set(key, value)
        assert all(connection.get(key) == value for key, value in items.items())
    assert node.metric("mica_flash_gets_total") > 1000


def test_two_cores_serve_on_two_ports(rig):
    interface = make_veth(queues=2)
    ports = [f"net_af_xdp{queue},iface={interface},start_queue={queue},queue_count=1" for queue in (0, 1)]
    node = rig.micad(*ports, cores=2)
    check_items(rig.proxy(NODE).server)

    # The kernel picks a queue, and so a port, by the flow.
    for _ in range(40):
        assert Udp((NODE_IP, STOCK_PORT)).ask(b"mn\r\n") == b"MN\r\n"
    assert all(node.metric("mica_dpdk_frames_received_total", core=core) for core in (0, 1))
    assert node.metric("mica_dpdk_link_up") == 2


def test_dpdk_and_kernel_tcp_share_one_store(rig):
    node = rig.micad_on_tap(cores=2)
    over_dpdk = Udp((NODE_IP, STOCK_PORT))
    with node.server.connect() as over_tcp:
        for number in range(10):
            key, value = b"k%d" % number, b"%d" % number * 5000
            over_tcp.set(key, value)
            assert over_dpdk.ask(b"get %s\r\n" % key) == b"VALUE %s 0 5000\r\n%s\r\nEND\r\n" % (key, value)
            assert over_dpdk.ask(b"append %s 0 0 1\r\n!\r\n" % key) == b"STORED\r\n"
            assert over_tcp.get(key) == value + b"!"
    wait_until(
        lambda: node.metric("mica_dpdk_nic_frames_received_total") >= 20, "the NIC's counters are read"
    )


@pytest.mark.parametrize(
    "member, flags", [(KERNEL_IP, ()), ("10.88.0.1", ("--dpdk-gateway", KERNEL_IP))], ids=["near", "routed"]
)
def test_the_proxy_sends_over_dpdk(rig, member, flags):
    run("ip", "address", "add", "10.88.0.1/32", "dev", "lo")
    rig.lab.micad("-l", "0.0.0.0", "--native-port", NATIVE_PORT)
    dpdk = ("--dpdk", eal(TAP_DEVICE, cores=2), "--dpdk-ip", f"{NODE_IP}/24", "--dpdk-queues", 1)
    proxy = rig.proxy(f"{member}:{NATIVE_PORT}", "-t", 2, *dpdk, *flags)
    join(TAP)

    check_items(proxy.server)
    assert proxy.metric("mica_dpdk_frames_received_total") > 1000


def test_a_peer_that_cannot_be_reached_is_counted(rig):
    dpdk = ("--dpdk", eal(TAP_DEVICE), "--dpdk-ip", f"{NODE_IP}/24")
    proxy = rig.proxy(f"10.77.0.9:{NATIVE_PORT}", "-t", 1, *dpdk, node_timeout_seconds=1)
    wait_until(lambda: proxy.dropped("unroutable"), "ARP is given up")
    with proxy.server.connect() as connection:
        assert connection.get(b"key") is None


def test_the_benchmark_reaches_a_node_through_the_kernel(rig):
    node = rig.micad_on_tap()
    run(*bench("--seconds", 0.2, "--depth", 64))
    assert node.metric("memcached_current_items") == 2000
