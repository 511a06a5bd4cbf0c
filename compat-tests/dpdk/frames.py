"""Ethernet frames byte by byte, written apart from mica's own code so that each checks the other."""

import socket
import struct
from collections.abc import Callable, Iterable
from pathlib import Path

KERNEL_IP = "10.77.0.1"
NODE_IP = "10.77.0.2"
NODE_MAC = bytes.fromhex("020000000002")
PEER_IP = "10.77.0.3"
PEER_MAC = bytes.fromhex("020000000003")
PEER_PORT = 40000
BROADCAST = b"\xff" * 6

IPV4, ARP, VLAN = 0x0800, 0x0806, 0x8100
ICMP, UDP = 1, 17
ETH_P_ALL, SOL_PACKET, PACKET_AUXDATA = 3, 263, 8


class Wire:
    """The kernel's end of a device, below its IP stack."""

    def __init__(self, interface: str) -> None:
        self.interface = interface
        self.socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
        self.socket.setsockopt(SOL_PACKET, PACKET_AUXDATA, 1)
        self.socket.settimeout(20)

    def send(self, *frames: bytes) -> None:
        for frame in frames:
            self.socket.sendto(frame, (self.interface, 0))

    def receive(self, wanted: Callable[[bytes], bool] = lambda frame: frame[:6] != BROADCAST) -> bytes:
        """The next such frame from DPDK, with any tag that the kernel took out put back."""
        while True:
            frame, extras, _, (interface, _, kind, *_) = self.socket.recvmsg(1 << 16, 64)
            if tag := struct.unpack("IIIHHHH", extras[0][2])[5]:
                frame = tagged(frame, tag)
            if interface == self.interface and kind != socket.PACKET_OUTGOING and wanted(frame):
                return frame


def checksum(data: bytes) -> bytes:
    total = int.from_bytes(data + b"\0" * (len(data) % 2)) % 0xFFFF
    return (0xFFFF - total).to_bytes(2)


def ethernet(kind: int, payload: bytes, source: bytes = PEER_MAC, to: bytes = NODE_MAC) -> bytes:
    return (to + source + kind.to_bytes(2) + payload).ljust(60, b"\0")


def tagged(frame: bytes, vlan: int) -> bytes:
    return frame[:12] + struct.pack(">HH", VLAN, vlan) + frame[12:]


def arp(operation: int, sender: tuple[bytes, str], target: tuple[bytes, str]) -> bytes:
    parties = b"".join(mac + socket.inet_aton(ip) for mac, ip in (sender, target))
    packet = struct.pack(">HHBBH", 1, IPV4, 6, 4, operation) + parties
    return ethernet(ARP, packet, sender[0], BROADCAST if operation == 1 else target[0])


def who_has(ip: str, asker: tuple[bytes, str] = (PEER_MAC, PEER_IP)) -> bytes:
    return arp(1, asker, (bytes(6), ip))


def ipv4(
    protocol: int, payload: bytes, source: str = PEER_IP, to: str = NODE_IP, flags: int = 0x4000
) -> bytes:
    start = struct.pack(">BBHHHBB", 0x45, 0, 20 + len(payload), 0, flags, 64, protocol)
    addresses = socket.inet_aton(source) + socket.inet_aton(to)
    return start + checksum(start + addresses) + addresses + payload


def udp(data: bytes, ports: tuple[int, int], source: str = PEER_IP, to: str = NODE_IP) -> bytes:
    start = struct.pack(">HHH", *ports, 8 + len(data))
    pseudo_header = socket.inet_aton(source) + socket.inet_aton(to) + struct.pack(">HH", UDP, 8 + len(data))
    return ipv4(UDP, start + checksum(pseudo_header + start + data) + data, source, to)


def stock(text: bytes) -> bytes:
    """A request, or a whole reply, in memcached's UDP framing."""
    return struct.pack(">HHHH", 1, 0, 1, 0) + text


def request(data: bytes, port: int, source: str = PEER_IP) -> bytes:
    return ethernet(IPV4, udp(data, (PEER_PORT, port), source))


def reply(data: bytes, port: int, to: str = PEER_IP) -> bytes:
    return ethernet(IPV4, udp(data, (port, PEER_PORT), NODE_IP, to), NODE_MAC, PEER_MAC)


def ping(data: bytes) -> bytes:
    body = b"\0\1\0\1" + data
    return ethernet(IPV4, ipv4(ICMP, b"\x08\0" + checksum(b"\x08\0" + body) + body))


def bad_frames(port: int) -> dict[str, list[bytes]]:
    """Frames that must be dropped, under the reason that counts them."""
    data = stock(b"set poisoned 0 0 1\r\nx\r\n")
    good = request(data, port)
    datagram = good[34:]

    def flip(frame: bytes, offset: int) -> bytes:
        return frame[:offset] + bytes([frame[offset] ^ 1]) + frame[offset + 1 :]

    return {
        "malformed": [
            good[:20],
            good[:-1],
            good[:14] + b"\x65" + good[15:],
            good[:14] + b"\x43" + good[15:],
            good[:38] + b"\x05\x00" + good[40:],
            good[:38] + b"\x00\x07" + good[40:],
            who_has(NODE_IP)[:30],
            request(data, port, source="10.77.0.255"),
            ethernet(IPV4, udp(data, (0, port))),
        ],
        "bad_checksum": [flip(good, 22), flip(good, -3), flip(ping(b"x" * 30), -1)],
        "fragment": [ethernet(IPV4, ipv4(UDP, datagram, flags=flags)) for flags in (0x2000, 0x0001)],
        "foreign": [
            flip(good, 5),
            tagged(good, 9),
            request(data, 9),
            ethernet(IPV4, udp(data, (PEER_PORT, port), to="10.77.0.9")),
            ethernet(IPV4, ipv4(6, datagram)),
            ethernet(0x86DD, datagram),
            who_has("10.77.0.9"),
        ],
    }


def write_pcap(path: Path, frames: Iterable[bytes]) -> None:
    header = struct.pack("IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 1)
    records = (struct.pack("IIII", 0, 0, len(frame), len(frame)) + frame for frame in frames)
    path.write_bytes(header + b"".join(records))
