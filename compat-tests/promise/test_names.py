"""Every released statistic and metric is still reported, by a node and by a proxy."""

import re
import urllib.request

import pytest

from harness import free_ports, wait_until

from .builds import RELEASED, TODAY

GROUPS = ("", "settings", "items", "slabs", "sizes", "conns", "cores", "hotkeys")

# The labels whose values belong to one process, version or histogram.
VARYING = {"le", "node", "version"}


def start_and_use(lab, target):
    """A server that has stored and served an item, and the address of its metrics."""
    metrics = f"127.0.0.1:{free_ports()}"
    flags = ("-o", "track_sizes", "--eviction", "s3fifo", "--native-port", free_ports(3))
    server = lab.start(target, *flags, front=("--metrics", metrics))
    with server.connect() as connection:
        wait_until(lambda: connection.ask(b"set key 0 0 1\r\n1") == b"STORED", "it stores")
        assert connection.get_many([b"key", b"absent"]) == [(b"key", b"1")]
    return server, metrics


def statistics(lab, target):
    server, _ = start_and_use(lab, target)
    with server.connect() as connection:
        names = {group: connection.stats(group) for group in GROUPS}
        names["hotkeys"] = wait_until(
            lambda: connection.get_many([b"key"] * 1000) and connection.stats("hotkeys"), "a key is hot"
        )
    # Numbers in a name are those of a class, a size, a connection, a core or a rank.
    return {(group, re.sub(r"\b\d+\b", "N", name)) for group in GROUPS for name in names[group]}


def metrics(lab, target):
    """Each family's type, and each series as a set of its name and labels."""
    _, address = start_and_use(lab, target)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}/metrics", timeout=20) as response:
        text = response.read().decode()
    series = set()
    for name, labels in re.findall(r"^(\w+)(\{.*\})? ", text, re.M):
        pairs = re.findall(r'(\w+)="(.*?)"', labels)
        series.add(frozenset([name, *(key if key in VARYING else f"{key}={value}" for key, value in pairs)]))
    return set(re.findall(r"^# TYPE (.*)", text, re.M)), series


@pytest.mark.targets("micad", "proxy")
def test_every_statistic_is_still_there(labs, target):
    released = statistics(labs[RELEASED], target)
    assert {group for group, _ in released} == set(GROUPS)
    assert released - statistics(labs[TODAY], target) == set()


@pytest.mark.targets("micad", "proxy")
def test_every_metric_keeps_its_name_type_and_labels(labs, target):
    released_types, released_series = metrics(labs[RELEASED], target)
    types, series = metrics(labs[TODAY], target)
    assert len(released_types) > 20
    assert released_types - types == set()
    assert [old for old in released_series if not any(old <= new for new in series)] == []
