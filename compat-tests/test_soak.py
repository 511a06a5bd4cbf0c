"""Mixed load through every way in gives no wrong or old value, and memory stays flat, while nodes
restart, crash, leave and rejoin.

compat-tests/soak runs the long form, by setting SOAK_SECONDS and SOAK_RATE.
"""

import os
import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from harness import wait_until
from harness.soak import BadValue, Fleet

pytestmark = pytest.mark.targets("proxy")

SECONDS = int(os.environ.get("SOAK_SECONDS", 15))
# Commands a second, in each lane.
RATE = int(os.environ.get("SOAK_RATE", 2000))
IS_LONG = SECONDS >= 60
# A short soak ends while buffers and tables are still reaching their sizes.
GROWTH_MIB = 8 if IS_LONG else 32


def disturb(fleet, stop):
    """Does each thing once, and then any until the time is up. Node 2 runs throughout, to show any leak."""

    def restart(number, by=signal.SIGTERM, is_missed=False):
        with fleet.stopped(number, by):
            if is_missed:
                fleet.wait_until_down(number)

    chance, until = random.Random(1), time.monotonic() + SECONDS
    first = [
        lambda: fleet.toggle(2),
        lambda: restart(0),
        lambda: restart(1, is_missed=True),
        lambda: fleet.toggle(2),
        lambda: restart(0, is_missed=True),
        lambda: restart(chance.randrange(2), signal.SIGKILL),
    ]
    events = list(first)
    # A long soak has pauses both shorter and longer than a sweep.
    while not stop.wait(chance.uniform(0.5, 10 if IS_LONG else 1.5)):
        if not events and time.monotonic() > until:
            return
        (events.pop(0) if events else chance.choice([*first, lambda: fleet.toggle(1)]))()


def resident_mib(server):
    # A bridge's other pages are the nodes' memory.
    field = "RssAnon" if server.target == "bridge" else "VmRSS"
    return int(server.process.status(field)[0]) / 1024


def hits(fleet):
    """By lane and door, including those that have none."""
    return {(lane.name, door): lane.tally[f"hits by {door}"] for lane in fleet.lanes for door in lane.doors}


@pytest.mark.timeout(SECONDS + 240)
def test_a_soak_shows_no_wrong_or_old_value_and_flat_memory(lab):
    fleet, stop, samples = Fleet(lab), Event(), []
    lasting = {"node 2": fleet.nodes[2], **fleet.clients}

    with ThreadPoolExecutor(len(fleet.lanes) + 1) as threads:
        runs = [threads.submit(lane.run, stop, RATE) for lane in fleet.lanes]
        runs.append(threads.submit(disturb, fleet, stop))
        try:
            for run in runs:
                run.add_done_callback(lambda _: stop.set())
            while not stop.wait(SECONDS / 60):
                samples.append(({name: resident_mib(one) for name, one in lasting.items()}, hits(fleet)))
        finally:
            stop.set()
    for run in runs:
        run.result()

    for number in range(len(fleet.nodes)):
        fleet.count(number)
    tally = sum((lane.tally for lane in fleet.lanes), Counter(fleet.tally))
    wanted = ["restored_items", "get_extstore", "evictions", "reclaimed", "reads of expired keys"]
    wanted += ["increments", "refused writes", "writes of unknown outcome"]
    for door in ("one-sided", "one-sided 0"):
        wanted.append(f"reads of memory by {door}")
        tally[wanted[-1]] = fleet.clients[door].connect().stat("one_sided_hits")
    wanted.append("tickets voided by other doors")
    tally[wanted[-1]] = fleet.clients["one-sided 0"].connect().stat("one_sided_fallbacks")
    print(dict(sorted(tally.items())))
    assert [what for what in wanted if not tally[what]] == []

    third = len(samples) // 3
    assert [way for way, count in hits(fleet).items() if count == samples[2 * third][1][way]] == []
    for name in lasting:
        middle, last = (
            max(mib[name] for mib, _ in part) for part in (samples[third:-third], samples[-third:])
        )
        print(f"{name}: at most {middle:.1f} MiB resident in the middle third, {last:.1f} in the last")
        assert last < middle + GROWTH_MIB


def ways(fleet):
    """Each door of each lane, with some keys of its own."""
    for lane in fleet.lanes:
        for door in lane.doors:
            yield (
                lane,
                door,
                [f"{lane.name}:{door}:{number}".replace(" ", "-").encode() for number in range(30)],
            )


def send(lane, door, steps):
    with lane.doors[door].connect() as connection:
        lane.send(door, connection, steps)


def overwrite(lane, door, keys):
    """Returns once every write is acknowledged."""

    def is_stored():
        goal = lane.tally["writes"] + len(keys)
        send(lane, door, [lane.set(key, 30) for key in keys])
        return lane.tally["writes"] == goal

    wait_until(is_stored, f"{door} stores")


def expect_bad_value(lane, door, keys):
    with pytest.raises(BadValue, match=f"^{door} has"):
        wait_until(lambda: send(lane, door, [lane.get(key) for key in keys]), f"{door} gives an old value")


def test_every_lane_notices_a_node_that_comes_back_from_an_older_snapshot(lab):
    # A door that repaired would delete the keys whose writes met a restart.
    fleet = Fleet(lab, on_return="keep")
    for way in ways(fleet):
        overwrite(*way)
    with fleet.stopped(0):
        older = fleet.snapshot(0).read_bytes()
    for lane, door, keys in ways(fleet):
        overwrite(lane, door, keys)
        send(lane, door, [lane.get(key) for key in keys])
    with fleet.stopped(0):
        fleet.snapshot(0).write_bytes(older)
    for way in ways(fleet):
        expect_bad_value(*way)


def test_every_lane_notices_a_door_that_does_not_make_up_for_a_failed_write(lab):
    fleet = Fleet(lab, on_return="keep")
    repairing = [way for way in ways(fleet) if way[1] in fleet.clients]
    for way in repairing:
        overwrite(*way)
    with fleet.stopped(0):
        fleet.wait_until_down(0)
        for lane, door, keys in repairing:
            send(lane, door, [lane.delete(key) for key in keys])
    for way in repairing:
        expect_bad_value(*way)
