"""A raw connection to a server, with shorthands for the text protocol."""

import socket
import ssl
from typing import Self

# A host and port, or the path of a Unix socket.
Address = tuple[str, int] | str

TIMEOUT_SECONDS = 30


class Connection:
    def __init__(self, address: Address, tls: ssl.SSLContext | None = None) -> None:
        self.socket = connect(address)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname="localhost")
        self.reader = self.socket.makefile("rb")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.reader.close()
        self.socket.close()

    def send(self, data: bytes) -> None:
        self.socket.sendall(data)

    def read(self, count: int) -> bytes:
        data = self.reader.read(count)
        if len(data) < count:
            raise ConnectionError(f"closed after {data[:200]!r}")
        return data

    def line(self) -> bytes:
        """The next line, without its end."""
        line = self.reader.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError(f"closed after {line[:200]!r}")
        return line[:-1].removesuffix(b"\r")

    def lines_until(self, last: bytes = b"END") -> list[bytes]:
        lines = []
        while (line := self.line()) != last:
            assert b"ERROR" not in line.split(b" ")[0], line
            lines.append(line)
        return lines

    def rest(self) -> bytes:
        """All that arrives until the server closes or resets the connection."""
        data = b""
        try:
            while piece := self.reader.read1():
                data += piece
        except ConnectionResetError:
            pass
        return data

    def ask(self, command: bytes) -> bytes:
        """Sends a command, adding the final line end, and returns the first line of its reply."""
        self.send(command + b"\r\n")
        return self.line()

    def set(self, key: bytes, value: bytes, flags: int = 0, exptime: int = 0) -> None:
        reply = self.ask(b"set %s %d %d %d\r\n%s" % (key, flags, exptime, len(value), value))
        assert reply == b"STORED", reply

    def get(self, key: bytes) -> bytes | None:
        return dict(self.get_many([key])).get(key)

    def get_many(self, keys: list[bytes]) -> list[tuple[bytes, bytes]]:
        self.send(b"get %s\r\n" % b" ".join(keys))
        return self.values()

    def values(self) -> list[tuple[bytes, bytes]]:
        """The keys and values of one reply to a get."""
        found = []
        while (line := self.line()) != b"END":
            assert line.startswith(b"VALUE "), line
            _, key, _, size = line.split(b" ")[:4]
            found.append((key, self.read(int(size))))
            assert self.read(2) == b"\r\n"
        return found

    def stats(self, group: str = "") -> dict[str, str]:
        self.send(f"stats {group}".strip().encode() + b"\r\n")
        return dict(line.decode().removeprefix("STAT ").partition(" ")[::2] for line in self.lines_until())

    def stat(self, name: str) -> int:
        return int(self.stats()[name])


def connect(address: Address) -> socket.socket:
    if isinstance(address, tuple):
        stream = socket.create_connection(address, TIMEOUT_SECONDS)
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return stream
    stream = socket.socket(socket.AF_UNIX)
    stream.settimeout(TIMEOUT_SECONDS)
    try:
        stream.connect(address)
    except OSError:
        stream.close()
        raise
    return stream
