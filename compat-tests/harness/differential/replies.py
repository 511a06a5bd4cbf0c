"""Reads replies, and rewrites the parts that rightly differ between two servers."""

import re

from ..binary import Opcode, Response, Status, read_response, request
from ..connection import Connection
from .choices import COUNTER_KEYS, TTL_STEP_SECONDS, Choices

# A batch ends with a request for the version, which the generators never make.
TEXT_END = b"version\r\n"
BINARY_END = request(Opcode.VERSION)

TextReply = tuple[bytes, ...]


def text_reply(connection: Connection, choose: Choices) -> TextReply | None:
    """The next line and its value, or None at the end of a batch."""
    line = connection.reader.readline()
    if not line:
        raise ConnectionError("closed")
    words = line.removesuffix(b"\r\n").split(b" ")
    key = b""
    if words[0] == b"VERSION":
        return None
    if words[0] == b"ME":
        return (re.sub(rb"(la|cas|cls|size)=\d+|(?<=exp=)-?\d+", _debug_field, line),)
    if words[0] == b"VALUE":
        key = words[1]
        words[4:] = [b"%d" % choose.name_cas(key, int(cas)) for cas in words[4:]]
    elif words[0] in (b"VA", b"HD", b"NS", b"EX", b"NF", b"EN"):
        key = next((choose.key_of_opaque[int(word[1:])] for word in words if word.startswith(b"O")), b"")
        words[1:] = [_meta_flag(word, key, choose) for word in words[1:]]
    else:
        return (line,)

    size_at = {b"VALUE": 3, b"VA": 1}.get(words[0])
    if size_at is None:
        return (b" ".join(words),)
    block = connection.read(int(words[size_at]) + 2)
    value = _unpadded(key, block[:-2])
    words[size_at] = b"%d" % len(value)
    return b" ".join(words), value, block[-2:]


def binary_reply(connection: Connection, choose: Choices) -> Response | None:
    """The next packet, or None at the end of a batch."""
    response = read_response(connection.read)
    if response.opcode == Opcode.VERSION:
        return None
    if response.status != Status.OK or not response.cas:
        return response
    key = choose.key_of_opaque[response.opaque]
    value = _unpadded(key, response.value) if response.extras else response.value
    return response._replace(cas=choose.name_cas(key, response.cas), value=value)


def _meta_flag(word: bytes, key: bytes, choose: Choices) -> bytes:
    flag, token = word[:1], word[1:]
    if flag == b"c":
        return b"c%d" % choose.name_cas(key, int(token))
    if flag == b"t":
        return b"t" + _rounded(token)
    if flag == b"l":
        return b"l%d" % (int(token) // TTL_STEP_SECONDS)
    return word


def _debug_field(field: re.Match[bytes]) -> bytes:
    return field[1] or _rounded(field[0])


def _rounded(ttl: bytes) -> bytes:
    return ttl if ttl == b"-1" else b"%d" % (round(int(ttl) / TTL_STEP_SECONDS) * TTL_STEP_SECONDS)


def _unpadded(key: bytes, value: bytes) -> bytes:
    return value.rstrip(b" ") if key in COUNTER_KEYS else value
