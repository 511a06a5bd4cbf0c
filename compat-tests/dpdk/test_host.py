"""A node is enough of a host to live on a LAN. Frames are compared whole, checksums included."""

from harness import run

from . import frames
from .frames import NODE_IP, NODE_MAC, PEER_IP, PEER_MAC, reply, request, stock, tagged, who_has
from .rig import STOCK_PORT, TAP_DEVICE, make_veth

MISS = request(stock(b"get poisoned\r\n"), STOCK_PORT)
END = reply(stock(b"END\r\n"), STOCK_PORT)


def test_it_announces_its_address_and_answers_arp(wire, rig):
    rig.micad(TAP_DEVICE)
    assert wire.receive(lambda _: True) == who_has(NODE_IP, (NODE_MAC, NODE_IP))

    wire.send(who_has("10.77.0.9"), who_has(NODE_IP))
    assert wire.receive() == frames.arp(2, (NODE_MAC, NODE_IP), (PEER_MAC, PEER_IP))


def test_the_kernel_can_ping_it(rig):
    rig.micad_on_tap()
    for size in (0, 57, 1472):
        output = run("ping", "-c", 1, "-W", 20, "-s", size, "-p", "a5", NODE_IP)
        assert f"{size + 8} bytes from {NODE_IP}" in output
        assert "BAD" not in output and "wrong data" not in output


def test_a_client_behind_a_router_is_answered_through_it(wire, rig):
    rig.micad(TAP_DEVICE)
    wire.send(request(stock(b"get k\r\n"), STOCK_PORT, source="10.88.0.5"))
    assert wire.receive() == reply(stock(b"END\r\n"), STOCK_PORT, to="10.88.0.5")


def test_it_hears_and_speaks_only_on_its_vlan(wire, rig):
    node = rig.micad(TAP_DEVICE, flags=("--dpdk-vlan", 42))
    wire.send(MISS, tagged(MISS, 43), tagged(MISS, 42))
    # A tag takes the place of padding.
    assert wire.receive() == tagged(END, 42)[:60]
    assert node.dropped("foreign") == 2


def test_bad_frames_are_dropped_and_counted(wire, rig):
    node = rig.micad(TAP_DEVICE)
    bad = frames.bad_frames(STOCK_PORT)
    for reason, batch in bad.items():
        wire.send(*batch, MISS)
        assert wire.receive() == END, reason
    assert {reason: node.dropped(reason) for reason in bad} == {r: len(batch) for r, batch in bad.items()}


def test_jumbo_frames_pass_both_ways(rig):
    rig.micad(f"net_pcap0,iface={make_veth(mtu_bytes=9000)}", flags=("--dpdk-mtu", 9000))
    assert "8980 bytes from" in run("ping", "-c", 1, "-W", 20, "-M", "do", "-s", 8972, NODE_IP)
