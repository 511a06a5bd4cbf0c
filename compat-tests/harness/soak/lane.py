"""A client that sends mixed load over keys of its own, and holds every answer to its model."""

import random
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from math import inf
from threading import Event

from ..connection import Connection
from ..servers import Server
from .model import Model, Version, Write, appended, deleted, incremented, stored

KEYS = 20_000
HOT_KEYS = 200
COUNTERS = 5
BATCH = 50

# A value is long enough to hold its seed, so that none can pass for another.
MIN_VALUE_BYTES = 20

# Servers count whole seconds.
CLOCK_SLACK_SECONDS = 2


@dataclass
class Step:
    key: bytes
    command: bytes
    # None for a get.
    write: Write | None = None
    # The replies that say that it was applied, and that the key was not there.
    applied: bytes | None = None
    absent: bytes | None = None
    # What a set stores, and for how long.
    version: Version | None = None
    ttl_seconds: int = 0


class Lane:
    """Takes its doors in turn, so that what it writes through one it reads through the others."""

    def __init__(self, name: str, doors: Mapping[str, Server]) -> None:
        self.name = name
        self.doors = doors
        self.random = random.Random(name)
        self.model = Model()
        self.tally: Counter[str] = Counter()

    def run(self, stop: Event, commands_per_second: int) -> None:
        kinds: list[Callable[[], Step]] = [
            lambda: self.get(self._key()),
            lambda: self.set(self._key(), self._size_bytes(), self.random.choice([0, 0, 1, 30])),
            lambda: self.append(self._key()),
            lambda: self.delete(self._key()),
            lambda: self.increment(self._counter()),
            lambda: self.set(self._counter(), None),
        ]
        due = time.monotonic()
        while not stop.is_set():
            door = self.random.choice(list(self.doors))
            try:
                with self.doors[door].connect() as connection:
                    for _ in range(self.random.randint(1, 8)):
                        batch = self.random.choices(kinds, [100, 70, 10, 10, 5, 1], k=BATCH)
                        self.send(door, connection, [kind() for kind in batch])
                        due = max(due + BATCH / commands_per_second, time.monotonic() - 0.1)
                        stop.wait(due - time.monotonic())
                    # Some leave in the middle of a write, which must then not happen.
                    if self.random.random() < 0.3:
                        connection.send(b"get %s\r\nset %s 0 0 50000\r\ntorn" % (self._key(), self._key()))
            except ConnectionError:
                # Only nodes are restarted.
                if self.doors[door].target != "micad":
                    raise
                stop.wait(0.01)

    def send(self, door: str, connection: Connection, steps: list[Step]) -> None:
        """Sends one pipeline, and checks its replies."""
        # Sets go ahead of reads, so that both sides never wait on full sockets at once.
        steps = sorted(steps, key=lambda step: step.version is None)
        sent_at, answered = time.monotonic(), 0
        try:
            connection.send(b"".join(step.command for step in steps))
            for step in steps:
                if step.write:
                    self._check_write(step, step.write, door, sent_at, connection.line())
                else:
                    self._check_get(step.key, door, sent_at, connection.values())
                answered += 1
        except ConnectionError:
            for step in steps[answered:]:
                if step.write:
                    self.model.interrupted(step.key, step.write)
                    self.tally["interrupted writes"] += 1
            raise

    def get(self, key: bytes) -> Step:
        return Step(key, b"get %s\r\n" % key)

    def set(self, key: bytes, size_bytes: int | None, ttl_seconds: int = 0) -> Step:
        # Of one length, since a counter that gains a digit may be padded.
        version = Version(self.random.randrange(10**17, 9 * 10**17), size_bytes)
        value = version.value()
        command = b"set %s 0 %d %d\r\n%s\r\n" % (key, ttl_seconds, len(value), value)
        return Step(key, command, stored(version), b"STORED", None, version, ttl_seconds)

    def append(self, key: bytes) -> Step:
        return Step(key, b"append %s 0 0 1\r\n+\r\n" % key, appended, b"STORED", b"NOT_STORED")

    def delete(self, key: bytes) -> Step:
        return Step(key, b"delete %s\r\n" % key, deleted, b"DELETED", b"NOT_FOUND")

    def increment(self, key: bytes) -> Step:
        return Step(key, b"incr %s 1\r\n" % key, incremented, None, b"NOT_FOUND")

    def _check_get(self, key: bytes, door: str, sent_at: float, found: list[tuple[bytes, bytes]]) -> None:
        assert [named for named, _ in found] in ([], [key])
        self.tally["reads of expired keys"] += self.model.has_expired(key, sent_at)
        if found:
            self.model.found(key, door, sent_at, found[0][1])
        self.tally[f"hits by {door}" if found else "misses"] += 1

    def _check_write(self, step: Step, write: Write, door: str, sent_at: float, reply: bytes) -> None:
        if reply.startswith(b"SERVER_ERROR node ") and self.doors[door].target != "micad":
            is_unknown = b"may have been applied" in reply
            self.model.failed(step.key, door, write, is_unknown)
            self.tally["writes of unknown outcome" if is_unknown else "refused writes"] += 1
        elif reply == step.absent:
            self.model.acknowledged(step.key, door, deleted)
        elif write is incremented:
            self.model.found(step.key, door, sent_at, b"%d" % (int(reply) - 1))
            self.model.acknowledged(step.key, door, incremented)
            self.tally["increments"] += 1
        else:
            assert reply == step.applied, reply
            if step.version:
                gone_at = time.monotonic() + (step.ttl_seconds or inf) + CLOCK_SLACK_SECONDS
                write = stored(replace(step.version, gone_at=gone_at))
            else:
                self.model.found(step.key, door, sent_at)
            self.model.acknowledged(step.key, door, write)
            self.tally["writes"] += 1

    def _key(self) -> bytes:
        return b"%s:%d" % (self.name.encode(), self.random.randrange(self.random.choice([HOT_KEYS, KEYS])))

    def _counter(self) -> bytes:
        return b"%s:count:%d" % (self.name.encode(), self.random.randrange(COUNTERS))

    def _size_bytes(self) -> int:
        (largest,) = self.random.choices([100, 3000, 30_000, 900_000], [600, 370, 29, 1])
        return self.random.randrange(MIN_VALUE_BYTES, largest)
