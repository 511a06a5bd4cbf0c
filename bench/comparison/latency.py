"""Latency at fixed rates, each command timed from when it was due."""

from statistics import median

from . import plots
from .loads import LOADS, ONE_CORE
from .page import Section, microseconds, per_second, plotted, ratio, table
from .rig import Report, Rig, Server

SHARES = [0.1, 0.25, 0.5, 0.75, 0.9, 1.1]


def against_load(rig: Rig) -> Section:
    """latency against load"""
    load = LOADS["single"]
    servers = {"mica": rig.micad(*ONE_CORE), "memcached": rig.memcached(*ONE_CORE)}
    load.fill(rig, *servers.values())
    top = median(load.compare(rig, {"memcached": servers["memcached"]}, rig.seconds / 2)["memcached"])

    rows = []
    curves: dict[str, list[tuple[float, float]]] = {}
    for share in SHARES:

        def measure(server: Server, share: float = share) -> Report:
            return load.run(rig, server, rig.seconds, "--rate", share * top)

        reports = rig.alternate(servers, measure)
        row = [f"{share:.0%}", per_second([share * top])]
        for percentile in "p50", "p99":
            for name, side in reports.items():
                micros = [report[f"{percentile}_us"] for report in side]
                curves.setdefault(f"{name} {percentile}", []).append((share * top / 1e3, median(micros)))
                row.append(microseconds(micros))
        ours, theirs = ([report["p99_us"] for report in side] for side in reports.values())
        rows.append([*row, ratio(ours, theirs)])

    heading = ["Of memcached's top rate", "Offered", *curves, "Ratio of p99"]
    title = "Latency in microseconds"
    svg = plots.lines(title, "thousands of operations a second, offered", curves)
    return plotted(table(heading, rows), "latency", "Latency against load", svg)
