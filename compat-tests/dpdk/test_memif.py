"""Shared-memory links: the benchmark, peers that come and go, and every buffer's return."""

import json
import random
import signal

import pytest

from harness import run, wait_until

from . import frames
from .frames import NODE_IP, NODE_MAC, PEER_IP, request, stock
from .rig import NATIVE_PORT, STOCK_PORT, bench, eal

MAC = f"mac={NODE_MAC.hex(':')}"
FRAMES = "mica_dpdk_frames_received_total"


def load(rig, *flags):
    dpdk = ("--dpdk", eal(rig.memif("client"), first_cpu=1), "--dpdk-ip", f"{PEER_IP}/24")
    return bench(*dpdk, *flags)


def replay(rig, capture, *memif_options):
    """Has testpmd send these frames over and over, and throw the replies away."""
    path = rig.lab.directory / "frames.pcap"
    frames.write_pcap(path, capture)
    devices = (f"net_pcap0,rx_pcap={path},infinite_rx=1", rig.memif("client", *memif_options))
    arguments = eal(*devices, cores=2).split()
    return rig.lab.spawn("dpdk-testpmd", *arguments, "--", "--total-num-mbufs=8192", "--stats-period=100")


def wait_for_every_buffer(node):
    node.wait_for_link(up=False)
    buffers = node.metric("mica_dpdk_buffers")
    wait_until(lambda: node.metric("mica_dpdk_free_buffers") == buffers > 0, "every buffer is back")


@pytest.mark.parametrize("cores", [1, 2])
def test_the_benchmark_drives_a_node(rig, cores):
    node = rig.micad(rig.memif("server", MAC), cores=cores)
    output = run(*load(rig, "--seconds", 0.5, "--one-per-packet"))
    report = json.loads(output[output.index("{") : output.rindex("}") + 1])

    assert node.metric(FRAMES) >= report["operations"] > 0
    assert node.metric("memcached_current_items") == 2000
    wait_for_every_buffer(node)


def test_a_node_outlives_peers_that_are_killed_under_load(rig):
    node = rig.micad(rig.memif("server", MAC))
    for _ in range(5):
        enough = node.metric(FRAMES) + 20_000
        peer = rig.lab.spawn(*load(rig, "--seconds", 60, "--one-per-packet"))
        wait_until(lambda enough=enough: node.metric(FRAMES) > enough, "the peer is served")
        peer.kill()
        wait_for_every_buffer(node)
    run(*load(rig, "--seconds", 0.1, "--no-fill"))


def test_every_buffer_is_back_after_ten_million_frames(rig):
    node = rig.micad(rig.memif("server", MAC), cores=2)
    generator = random.Random(1)
    bad = frames.bad_frames(STOCK_PORT)
    capture = [frame for batch in bad.values() for frame in batch]
    capture += [frames.ping(b"x" * 40), frames.who_has(NODE_IP)]
    capture += [request(stock(b"get poisoned\r\n"), STOCK_PORT)] * 4
    for port in range(NATIVE_PORT, NATIVE_PORT + 3):
        capture += [request(generator.randbytes(size), port) for size in (0, 7, 40, 200)]

    # Long rings keep the frames flowing when the two sides have to share a CPU.
    peer = replay(rig, capture, "rsize=14", "bsize=256")
    wait_until(lambda: node.metric(FRAMES) >= 10_000_000, "the frames have arrived", 100)
    peer.kill()
    wait_for_every_buffer(node)

    assert all(node.dropped(reason) > 100_000 for reason in bad)
    assert node.metric("mica_dpdk_handoffs_total") > 1000
    assert node.metric("mica_dpdk_frames_sent_total") > 100_000
    with node.server.connect() as connection:
        assert connection.get(b"poisoned") is None


def test_a_full_send_queue_leaks_no_buffer(rig):
    node = rig.micad(rig.memif("server", MAC))
    with node.server.connect() as connection:
        connection.set(b"large", b"x" * 100_000)

    # Each reply is 72 frames, and the ring has 32 slots.
    peer = replay(rig, [request(stock(b"get large\r\n"), STOCK_PORT)], "rsize=5")
    enough = 10 * node.metric("mica_dpdk_buffers")
    wait_until(lambda: node.dropped("send_full") > enough, "the queue has overflowed")
    peer.kill()
    wait_for_every_buffer(node)
    assert node.dropped("no_buffer") == 0


def test_sigterm_under_load_stops_the_port_cleanly(rig):
    node = rig.micad(rig.memif("server", MAC), cores=2)
    buffers = node.metric("mica_dpdk_buffers")
    rig.lab.spawn(*load(rig, "--seconds", 60, "--one-per-packet"))
    wait_until(lambda: node.metric(FRAMES) > 10_000, "the peer is served")

    node.process.signal(signal.SIGTERM)
    assert node.process.wait() == 0
    assert f"DPDK stopped, with {buffers} of {buffers} buffers back" in node.process.output()
    assert not (rig.lab.directory / "memif").exists()
