"""memcached's UDP framing."""

import socket
import struct

from .connection import TIMEOUT_SECONDS

FRAME = struct.Struct(">HHHH")
MAX_DATAGRAM_BYTES = 1400
# Linux's socket option, which Python does not name.
UDP_SEGMENT = 103


class Udp:
    def __init__(self, address: tuple[str, int], source: str = "") -> None:
        self.socket = socket.socket(
            socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM
        )
        self.socket.settimeout(TIMEOUT_SECONDS)
        if source:
            self.socket.bind((source, 0))
        self.socket.connect(address)
        self.request_id = 0

    def send(self, payload: bytes, datagrams: int = 1) -> None:
        self.request_id += 1
        self.socket.send(FRAME.pack(self.request_id, 0, datagrams, 0) + payload)

    def ask(self, payload: bytes) -> bytes:
        """Sends one request and joins its reply. Replies to earlier requests are passed over."""
        self.send(payload)
        pieces: dict[int, bytes] = {}
        while True:
            datagram = self.socket.recv(1 << 16)
            assert len(datagram) <= MAX_DATAGRAM_BYTES
            request_id, sequence, total, reserved = FRAME.unpack_from(datagram)
            assert reserved == 0
            if request_id == self.request_id:
                pieces[sequence] = datagram[FRAME.size :]
                if len(pieces) == total:
                    return b"".join(pieces[index] for index in range(total))
