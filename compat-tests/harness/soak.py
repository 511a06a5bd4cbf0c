"""A client for the soak, which knows what each of its keys must hold."""

import random
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf

from .connection import Connection
from .servers import Server

KEYS = 20_000
HOT_KEYS = 200
BATCH = 50

# Servers count whole seconds.
CLOCK_SLACK_SECONDS = 2


@dataclass
class Entry:
    """A value, as the seed that makes it, so that the model stays small."""

    seed: int
    size_bytes: int
    suffix: bytes = b""
    # When it has surely expired. Set once the write is acknowledged.
    gone_at: float = inf

    def value(self) -> bytes:
        unit = b"%d." % self.seed
        return (unit * (1 + self.size_bytes // len(unit)))[: self.size_bytes] + self.suffix


class Soaker:
    """Sends pipelined batches over its own keys, through each of `doors` in turn.

    Any key may have been evicted. But a hit must be the last value written, and no value may
    outlive its deletion or its time.
    """

    def __init__(self, name: int, doors: Sequence[Server]) -> None:
        self.name = name
        self.doors = doors
        self.random = random.Random(name)
        self.model: dict[bytes, Entry] = {}
        self.tally: Counter[str] = Counter()
        self.sent_at = 0.0
        self.door = ""
        self.count: int | None = None

    def run(self, until: float) -> Counter[str]:
        while time.monotonic() < until:
            door = self.random.choice(self.doors)
            with door.connect() as connection:
                self.door = door.target
                self.tally[f"connections to {self.door}"] += 1
                for _ in range(self.random.randint(1, 20)):
                    self._batch(connection)
                self._increment(connection)
                # Some leave in the middle of a write, which must then not happen.
                if self.random.random() < 0.3:
                    connection.send(b"get %s\r\nset %s 0 0 50000\r\ntorn" % (self._key(), self._key()))
        return self.tally

    def _batch(self, connection: Connection) -> None:
        kinds = self.random.choices(
            [self._get, self._set, self._append, self._delete], [10, 8, 1, 1], k=BATCH
        )
        steps = [kind(self._key(), connection) for kind in kinds]
        # Writes go ahead of reads, so that both sides never wait on full sockets at once.
        steps.sort(key=lambda step: not step[0].startswith(b"set"))
        self.sent_at = time.monotonic()
        connection.send(b"".join(command for command, _ in steps))
        for _, check in steps:
            check()

    def _increment(self, connection: Connection) -> None:
        """The counter starts again if it is evicted, but never skips or repeats a number."""
        assert connection.ask(b"ma soak:%d:count N0 v" % self.name).startswith(b"VA ")
        count = int(connection.line())
        assert count == 0 or count - 1 == self.count, f"{count} follows {self.count}"
        self.tally["increments"] += count > 0
        self.count = count

    def _key(self) -> bytes:
        return b"soak:%d:%d" % (self.name, self.random.randrange(self.random.choice([HOT_KEYS, KEYS])))

    def _get(self, key: bytes, connection: Connection) -> tuple[bytes, Callable[[], None]]:
        def check() -> None:
            found, entry = connection.values(), self.model.get(key)
            if entry and entry.gone_at < self.sent_at:
                self.tally["reads of expired keys"] += 1
                entry = None
            if found:
                assert entry and found == [(key, entry.value())], (
                    f"{key!r} is {found[0][1][:60]!r}, not {entry}"
                )
            self.tally[f"hits on {self.door}" if found else "misses"] += 1

        return b"get %s\r\n" % key, check

    def _set(self, key: bytes, connection: Connection) -> tuple[bytes, Callable[[], None]]:
        (largest,) = self.random.choices([100, 3000, 30_000, 900_000], [600, 370, 29, 1])
        entry = Entry(self.random.getrandbits(60), self.random.randrange(largest))
        ttl_seconds = self.random.choice([0, 0, 1, 30])

        def check() -> None:
            assert (reply := connection.line()) == b"STORED", reply
            if ttl_seconds:
                entry.gone_at = time.monotonic() + ttl_seconds + CLOCK_SLACK_SECONDS
            self.model[key] = entry
            self.tally["sets"] += 1

        return b"set %s 0 %d %d\r\n%s\r\n" % (key, ttl_seconds, entry.size_bytes, entry.value()), check

    def _append(self, key: bytes, connection: Connection) -> tuple[bytes, Callable[[], None]]:
        def check() -> None:
            assert (reply := connection.line()) in (b"STORED", b"NOT_STORED"), reply
            if reply == b"STORED":
                self.model[key].suffix += b"+"

        return b"append %s 0 0 1\r\n+\r\n" % key, check

    def _delete(self, key: bytes, connection: Connection) -> tuple[bytes, Callable[[], None]]:
        def check() -> None:
            known = self.model.pop(key, None)
            assert (reply := connection.line()) == b"NOT_FOUND" or (known and reply == b"DELETED"), reply

        return b"delete %s\r\n" % key, check
