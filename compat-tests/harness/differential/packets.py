"""Random requests of the binary protocol."""

import struct

from ..binary import HEADER, Opcode, request
from .choices import BINARY_KEYS, COUNTER_KEYS, Choices
from .text import LONG_KEY

NO_VIVIFY = 0xFFFFFFFF


def command(choose: Choices) -> bytes:
    key = choose.pick(BINARY_KEYS) if choose.chance(0.15) else choose.key()
    kind = choose.pick([_store] * 6 + [_get] * 6 + [_arithmetic] * 3 + [_touch] * 2 + [_delete, _rare])
    return kind(choose, key, choose.opaque(key))


def last_command(choose: Choices) -> bytes:
    """One that ends the connection."""
    return choose.pick(
        [
            request(Opcode.QUIT),
            request(Opcode.QUITQ),
            request(Opcode.GET),
            request(Opcode.GETQ, LONG_KEY),
            request(Opcode.GET, b"k", b"value"),
            request(Opcode.SET, b"k", b"no extras"),
            request(Opcode.DELETE, b"k", extras=bytes(4)),
            request(Opcode.INCR, b"k", extras=bytes(8)),
            request(Opcode.APPEND, b"k", extras=bytes(8)),
            request(Opcode.TOUCH, b"k"),
            request(Opcode.NOOP, b"k"),
            request(Opcode.FLUSH, extras=bytes(2)),
            HEADER.pack(0x80, Opcode.GET, 5, 0, 0, 0, 2, 0, 0) + b"short",
            request(Opcode.NOOP) + b"\x81" + request(Opcode.NOOP)[1:],
        ]
    )


def _cas(choose: Choices, key: bytes) -> int:
    return choose.cas(key) if choose.chance(0.25) else 0


def _store(choose: Choices, key: bytes, opaque: int) -> bytes:
    if key not in COUNTER_KEYS and choose.chance(0.3):
        opcode = choose.pick([Opcode.APPEND, Opcode.APPENDQ, Opcode.PREPEND, Opcode.PREPENDQ])
        extras = b""
    else:
        opcode = choose.pick(
            [Opcode.SET, Opcode.SETQ, Opcode.ADD, Opcode.ADDQ, Opcode.REPLACE, Opcode.REPLACEQ]
        )
        extras = struct.pack(">II", choose.flags(), choose.exptime(signed=False))
    return request(opcode, key, choose.value(key), extras, opaque, _cas(choose, key))


def _get(choose: Choices, key: bytes, opaque: int) -> bytes:
    return request(choose.pick([Opcode.GET, Opcode.GETQ, Opcode.GETK, Opcode.GETKQ]), key, opaque=opaque)


def _touch(choose: Choices, key: bytes, opaque: int) -> bytes:
    opcode = choose.pick([Opcode.TOUCH, Opcode.GAT, Opcode.GATQ, Opcode.GATK, Opcode.GATKQ])
    return request(opcode, key, extras=struct.pack(">I", choose.exptime(signed=False)), opaque=opaque)


def _arithmetic(choose: Choices, key: bytes, opaque: int) -> bytes:
    opcode = choose.pick([Opcode.INCR, Opcode.INCRQ, Opcode.DECR, Opcode.DECRQ])
    exptime = choose.exptime(signed=False) if key in COUNTER_KEYS and choose.chance(0.6) else NO_VIVIFY
    extras = struct.pack(">QQI", choose.number(), choose.number(), exptime)
    return request(opcode, key, extras=extras, opaque=opaque, cas=_cas(choose, key))


def _delete(choose: Choices, key: bytes, opaque: int) -> bytes:
    return request(choose.pick([Opcode.DELETE, Opcode.DELETEQ]), key, opaque=opaque, cas=_cas(choose, key))


def _rare(choose: Choices, _key: bytes, opaque: int) -> bytes:
    if choose.chance(0.1):
        flush = choose.pick([Opcode.FLUSH, Opcode.FLUSHQ])
        return request(flush, extras=choose.pick([b"", bytes(4)]), opaque=opaque)
    return choose.pick(
        [
            request(Opcode.NOOP, opaque=opaque),
            request(Opcode.STAT, b"bogus", opaque=opaque),
            request(0x55, opaque=opaque),
            request(0xFF, value=b"swallowed", opaque=opaque),
        ]
    )
