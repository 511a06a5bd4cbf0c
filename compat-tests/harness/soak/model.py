"""What each key may hold, by the promises of docs/restart.md and docs/proxy.md.

Any read may miss. A hit is the last value acknowledged, or that of a later write whose outcome is
unknown, and no value outlives its deletion or its time. A door is a way in. One that repairs, as
the proxy and the native client do, never again gives what a write that failed there was to replace.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf


class BadValue(AssertionError):
    """An answer that is wrong, or is no longer right."""


@dataclass(frozen=True, slots=True)
class Version:
    """A value, as the seed that makes it, so that the model stays small. No two writes share a seed."""

    seed: int
    # None for a counter, whose value is its seed.
    size_bytes: int | None
    appended_bytes: int = 0
    # When it has surely expired.
    gone_at: float = inf
    # The doors that have promised not to give it.
    barred: frozenset[str] = frozenset()

    def value(self) -> bytes:
        if self.size_bytes is None:
            return b"%d" % self.seed
        unit = b"%d." % self.seed
        return (unit * (1 + self.size_bytes // len(unit)))[: self.size_bytes] + b"+" * self.appended_bytes


# What a write makes of the versions that its key may have.
Write = Callable[[set[Version]], set[Version]]


def stored(version: Version) -> Write:
    return lambda _: {version}


def deleted(_: set[Version]) -> set[Version]:
    return set()


def appended(versions: set[Version]) -> set[Version]:
    return {replace(one, appended_bytes=one.appended_bytes + 1) for one in versions}


def incremented(versions: set[Version]) -> set[Version]:
    return {replace(one, seed=one.seed + 1) for one in versions}


class Model:
    """Is told of the commands on its keys in the order in which they were sent."""

    def __init__(self) -> None:
        self.versions: dict[bytes, set[Version]] = {}
        # Writes of unknown outcome, which may yet arrive until their door has reached the key again.
        self.strays: dict[bytes, list[tuple[str, Write]]] = {}

    def has_expired(self, key: bytes, time: float) -> bool:
        return any(one.gone_at < time for one in self.versions.get(key, ()))

    def found(self, key: bytes, door: str, sent_at: float, value: bytes | None = None) -> None:
        """The door has found the key, and with this value if it told that."""
        known = self.versions.get(key, set())
        allowed = {one for one in known if door not in one.barred and sent_at <= one.gone_at}
        if value is not None:
            allowed = {one for one in allowed if one.value() == value}
        if not allowed:
            what = "a value" if value is None else f"{value[:40]!r}, of {len(value)} bytes,"
            raise BadValue(f"{door} has {what} for {key!r} at {sent_at:.1f}; the model has {known}")
        self.acknowledged(key, door, lambda _: allowed)

    def acknowledged(self, key: bytes, door: str, write: Write) -> None:
        versions = write(self.versions.get(key, set()))
        if strays := [stray for stray in self.strays.pop(key, ()) if stray[0] != door]:
            self.strays[key] = strays
        for _, stray in strays:
            versions |= stray(versions)
        self.versions[key] = versions

    def interrupted(self, key: bytes, write: Write) -> None:
        """The node stopped before it answered its own client, and nobody makes up for that."""
        versions = self.versions.get(key, set())
        self.versions[key] = versions | write(versions)

    def failed(self, key: bytes, door: str, write: Write, may_be_applied: bool) -> None:
        """A door that repairs has answered a write with an error."""
        versions = self.versions.get(key, set())
        self.versions[key] = {replace(one, barred=one.barred | {door}) for one in versions}
        if may_be_applied:
            self.versions[key] |= write(versions)
            self.strays.setdefault(key, []).append((door, write))
