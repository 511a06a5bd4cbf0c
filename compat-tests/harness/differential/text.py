"""Random commands of the classic text protocol."""

from .choices import COUNTER_KEYS, Choices

LONG_KEY = b"x" * 251

MALFORMED = [
    b"bogus", b"GET k", b"getx k", b"decr k x", b"incr k -1", b"incr k 18446744073709551616",
    b"incr k x noreply", b"touch k x", b"gat x k", b"delete " + LONG_KEY, b"incr " + LONG_KEY + b" 1",
    b"touch " + LONG_KEY + b" 1", b"flush_all x", b"verbosity x", b"stats bogus", b"\xff\xfe\x01",
]  # fmt: skip

# 1.6.18 words these errors differently, or does not swallow their data.
MALFORMED_SINCE = [
    b"", b" ", b"g", b"bogus k noreply", b"get", b"gets ", b"gat", b"set", b"set k", b"set k 0 0",
    b"cas k 0 0", b"incr", b"incr k", b"touch k", b"delete", b" get k", b"gat 1", b"set k 0 0 -1",
    b"set k 0 0 x", b"set k 0 0 4294967296", b"set k x 0 1\r\nv", b"set k 0 x 1\r\nv",
    b"set k 0 x 1 noreply\r\nv", b"set " + LONG_KEY + b" 0 0 1\r\nv", b"cas k 0 0 1\r\nv",
    b"cas k 0 0 1 x\r\nv", b"set k 0 0 1 junk\r\nv", b"delete k 10", b"verbosity", b"incr count:0 1 junk",
    b"touch k 0 junk",
]  # fmt: skip


def command(choose: Choices) -> bytes:
    kind = choose.pick([_store] * 7 + [_retrieve] * 6 + [_arithmetic] * 3 + [_delete, _touch, _rare])
    return kind(choose)


def last_command(choose: Choices) -> bytes:
    """One that ends the connection."""
    return choose.pick([b"quit\r\n", b"set k 0 0 4 noreply\r\nvbye\r\nquit\r\n", b"GET / HTTP/1.1\r\n"])


def line(choose: Choices, *words: bytes | int) -> bytes:
    """Joins words in any of the ways that memcached accepts."""
    gap = b"  " if choose.chance(0.03) else b" "
    end = choose.pick([b" \r\n", b"\n"]) if choose.chance(0.1) else b"\r\n"
    return gap.join(word if isinstance(word, bytes) else b"%d" % word for word in words) + end


def _noreply(choose: Choices) -> list[bytes]:
    return [b"noreply"] if choose.chance(0.2) else []


def _store(choose: Choices) -> bytes:
    key = choose.key()
    joins = [] if key in COUNTER_KEYS else [b"append", b"prepend"]
    name = choose.pick([b"set", b"set", b"add", b"replace", b"cas", b"cas", *joins])
    value = choose.value(key)
    cas = [choose.cas(key)] if name == b"cas" else []
    head = line(choose, name, key, choose.flags(), choose.exptime(), len(value), *cas, *_noreply(choose))
    return head + value + (b"??" if choose.chance(0.02) else b"\r\n")


def _retrieve(choose: Choices) -> bytes:
    keys = [choose.key() for _ in range(choose.pick([1, 1, 1, 2, 5]))]
    if choose.chance(0.2):
        return line(choose, choose.pick([b"gat", b"gats"]), choose.exptime(), *keys)
    if choose.chance(0.02):
        keys += [choose.pick([*COUNTER_KEYS, b"absent"]) for _ in range(600)]
    return line(choose, choose.pick([b"get", b"gets", b"gets"]), *keys)


def _arithmetic(choose: Choices) -> bytes:
    key = choose.pick(COUNTER_KEYS) if choose.chance(0.8) else choose.key()
    return line(choose, choose.pick([b"incr", b"decr"]), key, choose.number(), *_noreply(choose))


def _delete(choose: Choices) -> bytes:
    delay = [0] if choose.chance(0.2) else []
    return line(choose, b"delete", choose.key(), *delay, *_noreply(choose))


def _touch(choose: Choices) -> bytes:
    return line(choose, b"touch", choose.key(), choose.exptime(), *_noreply(choose))


def _rare(choose: Choices) -> bytes:
    if choose.chance(0.1):
        return line(
            choose,
            *choose.pick([[b"flush_all"], [b"flush_all", b"0"], [b"verbosity", b"0"]]),
            *_noreply(choose),
        )
    return choose.pick(MALFORMED + MALFORMED_SINCE * choose.current) + b"\r\n"
