"""Runs the two streams in step, a pipelined batch at a time."""

import contextlib
import itertools
import random
import threading
import time
from collections import Counter

from ..connection import Connection
from ..servers import Server
from . import meta, packets, replies, text
from .choices import Choices

DIALECTS = {"text": text.command, "meta": meta.command, "binary": packets.command}

CLOSED = ("the connection closed",)
SILENT = ("no reply in time",)

Reply = tuple[object, ...]


def compare(reference: Server, subject: Server, dialects: list[str], seed: int, batches: int) -> Counter[str]:
    """Fails at the first difference. Returns how many replies of each dialect were compared."""
    now = int(time.time())
    plan = random.Random(seed)
    expected = Side(reference, Choices(seed, now, reference.is_current))
    actual = Side(subject, Choices(seed, now, reference.is_current))
    compared: Counter[str] = Counter()
    with contextlib.closing(expected), contextlib.closing(actual):
        for batch in range(batches):
            dialect = plan.choice(dialects)
            count = 0 if plan.random() < 0.03 else plan.choice([1, 2, 5, 10, 40])
            cuts = [plan.random() for _ in range(plan.choice([0, 1, 3, 12]))]
            wanted, got = expected.exchange(dialect, count, []), actual.exchange(dialect, count, cuts)
            if wanted != got or SILENT in wanted:
                raise AssertionError(f"seed {seed}, batch {batch}:\n{_describe(actual.sent, wanted, got)}")
            compared[dialect] += len(wanted)
    return compared


class Side:
    """One server, with a text and a binary connection to it."""

    def __init__(self, server: Server, choose: Choices) -> None:
        self.server = server
        self.choose = choose
        self.connections: dict[bool, Connection] = {}
        self.sent: list[bytes] = []

    def exchange(self, dialect: str, count: int, cuts: list[float]) -> list[Reply]:
        """Sends `count` commands, cut at these fractions. Zero sends one that ends the connection."""
        binary = dialect == "binary"
        if binary not in self.connections:
            self.connections[binary] = self.server.connect()
        connection = self.connections[binary]

        if count:
            self.sent = [DIALECTS[dialect](self.choose) for _ in range(count)]
            self.sent.append(replies.BINARY_END if binary else replies.TEXT_END)
        else:
            self.sent = [(packets if binary else text).last_command(self.choose)]
        sender = threading.Thread(target=_send_in_pieces, args=(connection, self.sent, cuts))
        sender.start()

        received: list[Reply] = []
        read = replies.binary_reply if binary else replies.text_reply
        try:
            while reply := read(connection, self.choose):
                received.append(reply)
        except (ConnectionError, TimeoutError) as error:
            received.append(SILENT if isinstance(error, TimeoutError) else CLOSED)
            sender.join()
            self.connections.pop(binary).close()
        sender.join()
        return received

    def close(self) -> None:
        for connection in self.connections.values():
            connection.close()


def _send_in_pieces(connection: Connection, commands: list[bytes], cuts: list[float]) -> None:
    stream = b"".join(commands)
    starts = [0, *itertools.accumulate(map(len, commands))]
    # Each command is as likely to be cut as any other, so a large value does not draw all the cuts.
    places = (divmod(cut * len(commands), 1) for cut in cuts)
    offsets = sorted(starts[int(index)] + int(part * len(commands[int(index)])) for index, part in places)
    with contextlib.suppress(OSError):
        for start, end in itertools.pairwise([0, *offsets, len(stream)]):
            if start:
                time.sleep(0.0002)  # Lets the server read the last piece alone.
            connection.send(stream[start:end])


def _describe(sent: list[bytes], wanted: list[Reply], got: list[Reply]) -> str:
    lines = [f"  sent     {_brief(command)}" for command in sent]
    for want, have in itertools.zip_longest(wanted, got):
        if want != have:
            return "\n".join([*lines, f"  expected {_brief(want)}", f"  got      {_brief(have)}"])
        lines.append(f"  both     {_brief(want)}")
    return "\n".join(lines)


def _brief(thing: object) -> str:
    if isinstance(thing, tuple):
        return " ".join(map(_brief, thing))
    spelled = repr(thing).replace("L" * 250, "L…")
    return spelled if len(spelled) < 200 else f"{spelled[:160]}…{spelled[-20:]}"
