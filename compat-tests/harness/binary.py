"""Packets of the binary protocol."""

import struct
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from .connection import Connection

HEADER = struct.Struct(">BBHBBHIIQ")

Opcode = IntEnum(
    "Opcode",
    {
        "GET": 0x00, "SET": 0x01, "ADD": 0x02, "REPLACE": 0x03, "DELETE": 0x04, "INCR": 0x05, "DECR": 0x06,
        "QUIT": 0x07, "FLUSH": 0x08, "GETQ": 0x09, "NOOP": 0x0A, "VERSION": 0x0B, "GETK": 0x0C, "GETKQ": 0x0D,
        "APPEND": 0x0E, "PREPEND": 0x0F, "STAT": 0x10, "SETQ": 0x11, "ADDQ": 0x12, "REPLACEQ": 0x13,
        "DELETEQ": 0x14, "INCRQ": 0x15, "DECRQ": 0x16, "QUITQ": 0x17, "FLUSHQ": 0x18, "APPENDQ": 0x19,
        "PREPENDQ": 0x1A, "TOUCH": 0x1C, "GAT": 0x1D, "GATQ": 0x1E, "SASL_LIST": 0x20, "SASL_AUTH": 0x21,
        "SASL_STEP": 0x22, "GATK": 0x23, "GATKQ": 0x24,
    },
)  # fmt: skip


class Status(IntEnum):
    OK = 0x00
    NOT_FOUND = 0x01
    TOO_LARGE = 0x03
    INVALID = 0x04
    AUTH_ERROR = 0x20
    AUTH_CONTINUE = 0x21
    UNKNOWN_COMMAND = 0x81


class Response(NamedTuple):
    opcode: int
    status: int
    opaque: int
    cas: int
    extras: bytes
    key: bytes
    value: bytes


def request(
    opcode: int, key: bytes = b"", value: bytes = b"", extras: bytes = b"", opaque: int = 0, cas: int = 0
) -> bytes:
    body = extras + key + value
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, len(body), opaque, cas) + body


def set_request(key: bytes, value: bytes, flags: int = 0, exptime: int = 0) -> bytes:
    return request(Opcode.SET, key, value, struct.pack(">II", flags, exptime))


def read_response(read: Callable[[int], bytes]) -> Response:
    magic, opcode, key_bytes, extras_bytes, _, status, body_bytes, opaque, cas = HEADER.unpack(
        read(HEADER.size)
    )
    assert magic == 0x81
    body = read(body_bytes)
    key_end = extras_bytes + key_bytes
    return Response(
        opcode, status, opaque, cas, body[:extras_bytes], body[extras_bytes:key_end], body[key_end:]
    )


def ask(connection: Connection, packet: bytes) -> Response:
    connection.send(packet)
    return read_response(connection.read)


def stats(connection: Connection, group: bytes = b"") -> dict[str, str]:
    connection.send(request(Opcode.STAT, group))
    found = {}
    while (response := read_response(connection.read)).key:
        found[response.key.decode()] = response.value.decode()
    assert response.status == Status.OK
    return found
