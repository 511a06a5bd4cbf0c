"""The random parts that commands of every dialect are made of.

Each server gets its own `Choices` with the same seed, so the two streams differ only in CAS numbers.
"""

import random
from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")

# Whether memcached rewrites a counter in place (padding it with spaces, and keeping its lease marks)
# depends on timing. So counters have keys of their own, with no appends, sizes or leases.
COUNTER_KEYS = [b"count:%d" % number for number in range(4)]
PLAIN_KEYS = [b"k", b"key:1", b"key:2", b"key:3", b"key:4", b"\x01\x7f\xfe\xff", b"noreply!", b"L" * 250]
# These can be spelled only in binary or base64.
BINARY_KEYS = [b"a b", b"line\r\nEND\r\n", b"\0" * 180]

# The largest key and value together, with flags of zero, under the default -I.
ITEM_LIMIT_BYTES = 1_048_517

# CAS numbers from here up are the client's own choice, and newer than any that a server hands out.
CHOSEN_CAS = 1 << 62

# Lifetimes lie far enough apart to be told from each other after rounding.
TTL_STEP_SECONDS = 1000


class Choices:
    def __init__(self, seed: int, unix_seconds: int, current: bool) -> None:
        self.random = random.Random(seed)
        self.unix_seconds = unix_seconds
        # Whether to include what memcached 1.6.18 lacks or answers differently.
        self.current = current
        self.seen_cas: dict[bytes, list[int]] = defaultdict(list)
        self.key_of_opaque: list[bytes] = []

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def pick(self, options: Sequence[T]) -> T:
        return self.random.choice(options)

    def key(self) -> bytes:
        return self.pick(PLAIN_KEYS + COUNTER_KEYS)

    def value(self, key: bytes) -> bytes:
        if key in COUNTER_KEYS:
            odd = [b"", b"x", b"-5", b"1.5", b"007", b"12 ", b" 12", b"+3", b"12x", b"18446744073709551616"]
            return self.pick(odd) if self.chance(0.2) else b"%d" % self.number()
        if self.chance(0.1):
            return self.pick([b"", b"v\r\n", b"v\r\nEND\r\n", b"v\0"])
        if self.chance(0.005):
            size = ITEM_LIMIT_BYTES - len(key) + self.pick([-5, -4, -3, 0, 1, 5000])
        else:
            size = self.random.randint(1, self.pick([200_000 if self.chance(0.1) else 3000, 300, 30, 30]))
        return b"v" + self.random.randbytes(size - 1)

    def number(self) -> int:
        huge = [2**63 - 1, 2**63, 2**64 - 2, 2**64 - 1] if self.current else []
        return self.pick([0, 1, 1, 9, 10, 99, 12345, 2**32, *huge])

    def flags(self) -> int:
        return self.pick([0, 0, 1, 2**16, 2**31, 2**32 - 1])

    def lifetime(self) -> int:
        """An exptime that does not run out during a test."""
        steps = self.pick([1, 3, 5])
        return self.pick([0, steps * TTL_STEP_SECONDS, 2_592_000, self.unix_seconds + 7 * TTL_STEP_SECONDS])

    def exptime(self, signed: bool = True) -> int:
        past = [2_592_001, self.unix_seconds - 1000, *([-1, -(2**31)] if signed else [])]
        return self.pick(past) if self.chance(0.07) else self.lifetime()

    def cas(self, key: bytes) -> int:
        """Mostly the last CAS that this server showed for the key; else an older, a wrong or no one."""
        back = self.pick([1, 1, 1, 1, 2, 3])
        seen = self.seen_cas[key]
        if self.chance(0.1):
            return self.pick([0, 2**64 - 1])
        return seen[-back] if back <= len(seen) else 2**64 - 1

    def new_cas(self) -> int:
        return CHOSEN_CAS + self.random.randrange(1000)

    def opaque(self, key: bytes) -> int:
        """A number by which a reply's CAS is traced to its key."""
        self.key_of_opaque.append(key)
        return len(self.key_of_opaque) - 1

    def name_cas(self, key: bytes, cas: int) -> int:
        """Notes a CAS from a reply, and maps it to a number that is the same for both servers."""
        if cas == 0:
            return 0
        seen = self.seen_cas[key]
        if cas not in seen:
            seen.append(cas)
        return cas if cas >= CHOSEN_CAS else 1 + seen.index(cas)
