"""Whole servers through the kernel's network stack, beside memcached."""

import resource
import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from statistics import median

from . import plots
from .loads import LOADS, ONE_CORE, ROOMY, THREADS, Load
from .page import Section, plotted, ratio, table, versus
from .rig import LOOPBACK, Failure, Rig, Server, rate

VERSUS = ["mica", "memcached", "Ratio"]


def direct(rig: Rig) -> Section:
    """stock clients, straight to a server with one thread and with four"""
    rows: dict[tuple[str, int], list[str]] = {}
    series: dict[str, list[float]] = {}
    for threads in THREADS:
        server_cpus, client_cpus = rig.cpus_for(threads)
        with rig.scope():
            servers = _pair(rig, "-t", threads, *ROOMY, cpus=server_cpus)
            LOADS["single"].fill(rig, *servers.values())
            for name, load in LOADS.items():
                rates = load.compare(rig, servers, rig.seconds, client_cpus)
                rows[name, threads] = [name, f"`-t {threads}`", *versus(*rates.values())]
                for side, figures in rates.items():
                    series.setdefault(f"{side} -t {threads}", []).append(median(figures) / 1e6)
        if rig.mcload:
            with rig.scope():
                servers = _pair(rig, "-t", threads, *ROOMY, cpus=server_cpus)
                LOADS["pipelined"].fill_for_mcload(rig, *servers.values())
                for name, load in LOADS.items():
                    rates = load.compare_by_mcload(rig, servers, client_cpus)
                    rows[name, threads].append(ratio(*rates.values()))

    heading = ["Load", "Threads", *VERSUS, *(["Ratio by mcload"] if rig.mcload else [])]
    text = table(heading, [rows[name, threads] for name in LOADS for threads in THREADS], labels=2)
    title = "Millions of operations a second"
    return plotted(text, "direct", title, plots.bars(title, list(LOADS), series))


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
    row = ["16 + 64 bytes, 95% gets, batched", *versus(rates["mica"], rates["memcached"])]
    return Section(table(["Load", "mica, native", "memcached, pipelined", "Ratio"], [row]))


def large_values(rig: Rig) -> Section:
    """values of 100 KB and 1 MB"""
    rows = []
    for name, value_bytes in ("100 KB", 100_000), ("1 MB", 1_000_000):
        with rig.scope():
            load = Load(16, 1, 1, 95, keys=400_000_000 // value_bytes, value_bytes=value_bytes)
            servers = _pair(rig, *ONE_CORE)
            load.fill(rig, *servers.values())
            rates = load.compare(rig, servers, rig.seconds / 2)
            rows.append([name, *versus(rates["mica"], rates["memcached"])])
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

    rows = []
    for name, rounds in rig.alternate(servers, measure).items():
        grown, alone, beside = zip(*rounds, strict=True)
        # Later rounds reuse the memory that the first made the process take.
        rows.append([name, f"{max(grown):,.0f}", *versus(beside, alone)])
    heading = ["Server", "Resident bytes for each", f"Beside {count:,} idle", "Beside none", "Ratio"]
    return Section(table(heading, rows))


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


def _pair(rig: Rig, *flags: object, cpus: Sequence[int] = ()) -> dict[str, Server]:
    return {"mica": rig.micad(*flags, cpus=cpus), "memcached": rig.memcached(*flags, cpus=cpus)}
