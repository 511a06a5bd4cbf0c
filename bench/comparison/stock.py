"""Whole servers through the kernel's network stack, beside memcached."""

import resource
import socket
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from statistics import median

from . import plots
from .loads import LOADS, ONE_CORE, Load
from .page import Section, at_least, per_second, plotted, ratio, table, times, verdict, versus
from .rig import LOOPBACK, Failure, Rig, Server, rate

Rates = dict[str, dict[str, list[float]]]
VERSUS = ["mica", "memcached", "Ratio", "Target"]


def direct(rig: Rig) -> Section:
    """stock clients, straight to the server"""
    targets = {"single": 1.25, "pipelined": 15, "writes": 8, "multi-get": 4}

    def start() -> dict[str, Server]:
        return _pair(rig, *ONE_CORE)

    rates = _measure(rig, start, targets)
    rows = [[name, *versus(row["mica"], row["memcached"], targets[name])] for name, row in rates.items()]
    return _stock_section(rig, "direct", ["Load", *VERSUS], rows, rates, start)


def proxy(rig: Rig) -> Section:
    """stock clients, through a proxy that shares the server's core"""
    targets = {"single": 0.75, "pipelined": 5, "multi-get": 1.5}

    def start() -> dict[str, Server]:
        node, memcached = rig.micad(*ONE_CORE, native=True), rig.memcached(*ONE_CORE)
        return {"mica": rig.proxy(node), "memcached": memcached, "twemproxy": rig.twemproxy(memcached)}

    rates = _measure(rig, start, targets)
    rows = [
        [
            name,
            *versus(row["mica"], row["memcached"], targets[name]),
            f"{per_second(row['twemproxy'])} ({times(ratio(row['twemproxy'], row['memcached']))})",
        ]
        for name, row in rates.items()
    ]
    heading = ["Load", "mica-proxy + micad", "memcached alone", "Ratio", "Target", "twemproxy + memcached"]
    return _stock_section(rig, "proxy", heading, rows, rates, start)


def native(rig: Rig) -> Section:
    """the native protocol over the kernel's UDP"""
    load = LOADS["pipelined"]
    node, memcached = rig.micad(*ONE_CORE, native=True), rig.memcached(*ONE_CORE)
    load.fill(rig, node, memcached)
    flags = ["--server", node.address, *load.items(rig), "--no-fill", "--seconds", rig.seconds]
    sides = {
        "mica": lambda: rig.bench("native", *flags, "--get-percent", load.get_percent),
        "memcached": lambda: load.run(rig, memcached, rig.seconds),
    }
    rates = rig.alternate(sides, lambda run: rate(run()))
    row = ["16 + 64 bytes, 95% gets, batched", *versus(rates["mica"], rates["memcached"], 15)]
    return Section(table(["Load", "mica, native", "memcached, pipelined", "Ratio", "Target"], [row]))


def threads(rig: Rig) -> Section:
    """more server threads, sharing both CPUs with the client"""
    rows = []
    for count in 2, 4:
        with rig.scope():
            flags = ["-t", count, "-m", 1024]
            servers = _pair(rig, *flags, both_cpus=True)
            LOADS["single"].fill(rig, *servers.values())
            for name, load in LOADS.items():
                rates = load.compare(rig, servers, rig.seconds / 2, rig.both_cpus)
                rows.append([f"`-t {count}`", name, *versus(rates["mica"], rates["memcached"], 1)])
    return Section(table(["Threads", "Load", *VERSUS], rows, labels=2))


def large_values(rig: Rig) -> Section:
    """values of 100 KB and 1 MB"""
    rows = []
    for name, value_bytes in ("100 KB", 100_000), ("1 MB", 1_000_000):
        with rig.scope():
            load = Load(16, 1, 1, 95, keys=400_000_000 // value_bytes, value_bytes=value_bytes)
            servers = _pair(rig, *ONE_CORE)
            load.fill(rig, *servers.values())
            rates = load.compare(rig, servers, rig.seconds / 2)
            rows.append([name, *versus(rates["mica"], rates["memcached"], 1)])
    return Section(table(["Value", *VERSUS], rows))


def idle_connections(rig: Rig) -> Section:
    """what 10,000 idle connections cost"""
    count, load = rig.sized(10_000), LOADS["single"]
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    if most < count + 1000:
        raise Failure(f"raise the limit on open files to {count + 1000}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    servers = _pair(rig, *ONE_CORE, "-c", count + 1000)
    load.fill(rig, *servers.values())

    def measure(server: Server) -> tuple[float, float, float]:
        alone = rate(load.run(rig, server, rig.seconds / 2))
        before = server.process.resident_bytes()
        with _idle(server, count):
            grown = server.process.resident_bytes() - before
            return grown / count, alone, rate(load.run(rig, server, rig.seconds / 2))

    rounds = rig.alternate(servers, measure)
    # Later rounds reuse the memory that the first made the process take.
    cost = {name: max(figures[0] for figures in side) for name, side in rounds.items()}
    kept = {name: median(busy / alone for _, alone, busy in side) for name, side in rounds.items()}
    bytes_target = verdict(cost["mica"] <= 2048, "≤ 2,048")
    kept_cell, kept_target = at_least(kept["mica"], 0.95)
    rows = [
        ["Resident bytes for each", f"**{cost['mica']:,.0f}**", f"{cost['memcached']:,.0f}", bytes_target],
        ["Rate of 64 busy ones, against none idle", kept_cell, times(kept["memcached"]), kept_target],
    ]
    return Section(table([f"With {count:,} idle connections", "mica", "memcached", "Target"], rows))


@contextmanager
def _idle(server: Server, count: int) -> Iterator[None]:
    """Holds connections that have each been answered once, as those in a client's pool have."""
    with ExitStack() as connections:
        for _ in range(count):
            connection = connections.enter_context(socket.create_connection((LOOPBACK, server.port), 10))
            connection.sendall(b"get absent\r\n")
            if (answer := connection.recv(100)) != b"END\r\n":
                raise Failure(f"an idle connection was answered with {answer!r}")
        yield


def _pair(rig: Rig, *flags: object, both_cpus: bool = False) -> dict[str, Server]:
    cpus = rig.both_cpus if both_cpus else rig.server_cpu
    return {"mica": rig.micad(*flags, cpus=cpus), "memcached": rig.memcached(*flags, cpus=cpus)}


def _measure(rig: Rig, start: Callable[[], dict[str, Server]], loads: Mapping[str, object]) -> Rates:
    with rig.scope():
        servers = start()
        LOADS["single"].fill(rig, servers["mica"], servers["memcached"])
        return {name: LOADS[name].compare(rig, servers, rig.seconds) for name in loads}


def _mcload_ratio(rig: Rig, load: Load, servers: Mapping[str, Server]) -> str:
    rates = rig.alternate(servers, lambda server: rate(load.run_mcload(rig, server, rig.seconds / 2)))
    return times(ratio(rates["mica"], rates["memcached"]))


def _stock_section(
    rig: Rig,
    name: str,
    heading: list[str],
    rows: list[list[str]],
    rates: Rates,
    start: Callable[[], dict[str, Server]],
) -> Section:
    """The table, with mcload's ratios if it was given, and the plot."""
    if rig.mcload:
        servers = {side: server for side, server in start().items() if side != "twemproxy"}
        for server in servers.values():
            LOADS["pipelined"].run_mcload(rig, server, 0)
        heading = [*heading, "Ratio by mcload"]
        rows = [[*row, _mcload_ratio(rig, LOADS[row[0]], servers)] for row in rows]
    sides = rates["single"]
    series = {side: [median(row[side]) / 1e6 for row in rates.values()] for side in sides}
    title = "Millions of operations a second on one core"
    return plotted(table(heading, rows), name, title, plots.bars(title, list(rates), series))
