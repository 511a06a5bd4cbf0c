"""Random meta commands, with their flags in random order."""

from base64 import b64encode

from .choices import BINARY_KEYS, COUNTER_KEYS, PLAIN_KEYS, TTL_STEP_SECONDS, Choices
from .text import LONG_KEY, line

LONG_OPAQUE = b"O" + b"o" * 40

MALFORMED = [
    b"mx k", b"mg k v v", b"mg k y", b"mg k Tx", b"mg k N", b"mg k Rx", b"mg !!!! b", b"mg " + LONG_KEY,
    b"ms k 1 Mx\r\nv", b"ms k 1 Tx\r\nv", b"ms k 1 Cx\r\nv", b"ms k 1 y\r\nv", b"ms k 1 q q\r\nv",
    b"ms k 1 " + LONG_OPAQUE + b"\r\nv", b"md k " + LONG_OPAQUE, b"ma k Mx", b"ma k Dx", b"ma k Jx",
    b"ma k v v", b"me " + LONG_KEY, b"me absent",
]  # fmt: skip

# 1.6.18 words these errors differently, or does not swallow their data.
MALFORMED_SINCE = [
    b"mg", b"ms", b"ms k", b"md", b"ma", b"me", b"ms k x", b"ms k -1", b"ms k 1 Fx\r\nv", b"md k y",
    b"md k Cx", b"ms " + LONG_KEY + b" 1\r\nv", b"md " + LONG_KEY, b"ma " + LONG_KEY, b"mg k Ex", b"mg k !",
    b"mg k \xff", b"mg absent " + LONG_OPAQUE, b"ms k 1 F4294967296\r\nv", b"mn junk",
]  # fmt: skip

Flags = dict[bytes, bytes | int]


def command(choose: Choices) -> bytes:
    return choose.pick([_get] * 8 + [_set] * 6 + [_delete, _arithmetic] * 2 + [_rare])(choose)


def _get(choose: Choices) -> bytes:
    key = _key(choose)
    flags = _some(choose, 0.4, dict.fromkeys([b"c", b"f", b"k", b"l", b"t", b"v"], b""))
    flags |= _some(choose, 0.15, {b"q": b"", b"u": b"", b"T": choose.exptime()})
    if key not in COUNTER_KEYS:
        recache_seconds = choose.pick([2, 4, 6]) * TTL_STEP_SECONDS
        flags |= _some(choose, 0.25, {b"s": b"", b"h": b"", b"N": choose.lifetime(), b"R": recache_seconds})
    if choose.current:
        flags |= _some(choose, 0.15, {b"C": choose.cas(key), b"E": choose.new_cas()})
    if b"t" in flags and b"T" in flags:
        flags[b"T"] = choose.lifetime()  # memcached reports a time in the past as about 2^32.
    if key in BINARY_KEYS:
        flags.pop(b"k", None)  # memcached encodes it or not by how the item was last written.
    return _spell(choose, b"mg", key, flags)


def _set(choose: Choices) -> bytes:
    key = _key(choose)
    value = choose.value(key)
    modes = [b"S", b"E", b"R"] if key in COUNTER_KEYS else [b"S", b"E", b"R", b"A", b"P"]
    flags = _some(
        choose, 0.4, {b"c": b"", b"F": choose.flags(), b"T": choose.exptime(), b"M": choose.pick(modes)}
    )
    flags |= _some(choose, 0.25, {b"k": b"", b"q": b"", b"C": choose.cas(key)})
    if key not in COUNTER_KEYS:
        flags |= _some(choose, 0.3, {b"I": b""})
    if choose.current:
        flags |= _some(choose, 0.2, {b"s": b"", b"N": choose.exptime(), b"E": choose.new_cas()})
    # After a bad block, 1.6.45 gives the number in E to the connection's next classic store.
    end = b"??" if choose.chance(0.02) and b"E" not in flags else b"\r\n"
    return _spell(choose, b"ms", key, flags, len(value)) + value + end


def _delete(choose: Choices) -> bytes:
    key = _key(choose)
    flags = _some(choose, 0.3, {b"k": b"", b"q": b"", b"C": choose.cas(key), b"T": choose.exptime()})
    if key not in COUNTER_KEYS:
        flags |= _some(choose, 0.5, {b"I": b""})
    if choose.current:
        flags |= _some(choose, 0.2, {b"x": b"", b"F": choose.flags(), b"E": choose.new_cas()})
    return _spell(choose, b"md", key, flags)


def _arithmetic(choose: Choices) -> bytes:
    key = choose.pick(COUNTER_KEYS) if choose.chance(0.9) else _key(choose)
    mode = choose.pick([b"I", b"+", b"D", b"-"])
    flags = _some(choose, 0.5, {b"v": b"", b"c": b"", b"t": b"", b"M": mode, b"D": choose.number()})
    flags |= _some(choose, 0.2, {b"k": b"", b"q": b"", b"C": choose.cas(key)})
    if key not in COUNTER_KEYS:
        return _spell(choose, b"ma", key, flags)

    flags |= _some(choose, 0.4, {b"N": choose.lifetime(), b"J": choose.number()})
    if b"N" in flags and not choose.current:
        flags.pop(b"q", None)  # 1.6.18 answers all the same when it creates the counter.
    if choose.chance(0.8):
        return _spell(choose, b"ma", key, flags)

    # memcached loses T and E unless it can rewrite the counter in place, so make sure that it can.
    flags |= {b"T": choose.lifetime(), b"D": 7}
    if choose.current:
        flags |= _some(choose, 0.5, {b"E": choose.new_cas()})
    return b"ms %s 3\r\n500\r\n" % key + _spell(choose, b"ma", key, flags)


def _rare(choose: Choices) -> bytes:
    if choose.chance(0.5):
        debug = line(choose, b"me", choose.pick(PLAIN_KEYS))  # 1.6.18 negates the time to live.
        return debug if choose.current and choose.chance(0.7) else b"mn\r\n"
    return choose.pick(MALFORMED + MALFORMED_SINCE * choose.current) + b"\r\n"


def _key(choose: Choices) -> bytes:
    return choose.pick(BINARY_KEYS) if choose.chance(0.15) else choose.key()


def _some(choose: Choices, probability: float, flags: Flags) -> Flags:
    return {name: token for name, token in flags.items() if choose.chance(probability)}


def _spell(choose: Choices, name: bytes, key: bytes, flags: Flags, *size: int) -> bytes:
    flags |= _some(choose, 0.03, {b"P": b"path/", b"L": b"hint"})
    if b"c" in flags or key in COUNTER_KEYS or choose.chance(0.3):
        flags[b"O"] = choose.opaque(key)
    if key in BINARY_KEYS:
        flags[b"b"] = b""
        key = b64encode(key)
    words = [flag + (token if isinstance(token, bytes) else b"%d" % token) for flag, token in flags.items()]
    choose.random.shuffle(words)
    if b"N" in flags and b"T" in flags and b"t" in flags:
        # Between the two, memcached reports an expiry that the new item does not keep.
        words.remove(b"t")
        words.insert(choose.pick([0, len(words)]), b"t")
    return line(choose, name, key, *size, *words)
