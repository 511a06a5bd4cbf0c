"""Stock clients through the proxy: the rate when it shares the node's CPU, and what it spares the node."""

from dataclasses import dataclass
from functools import partial
from statistics import median

from . import plots
from .loads import LOADS, ONE_CORE, PROXY_LOADS, Load
from .page import Section, microseconds, per_second, plotted, ratio, table, versus
from .rig import Report, Rig, Server, rate

SHARING, MEMCACHED, TWEMPROXY = "mica-proxy + micad", "memcached alone", "twemproxy + memcached"
APART, MICAD = "micad behind the proxy", "micad alone"


@dataclass
class Route:
    # What the clients connect to.
    front: Server
    # What holds the items.
    node: Server


def beside_direct(rig: Rig) -> Section:
    """stock clients, through a proxy on the server's CPU and on their own"""
    with rig.scope():
        routes = _start(rig)
        LOADS["single"].fill(rig, routes[MICAD].node, routes[MEMCACHED].node)
        runs = {name: rig.alternate(routes, partial(_run, rig, load)) for name, load in PROXY_LOADS.items()}

    rate_rows, cpu_rows = [], []
    series: dict[str, list[float]] = {SHARING: [], MEMCACHED: [], TWEMPROXY: []}
    for name, sides in runs.items():
        rates, node_us, front_us = (
            {side: [report[figure] for report in reports] for side, reports in sides.items()}
            for figure in ("per_second", "node_us", "front_us")
        )
        rate_rows.append([name, per_second(rates[TWEMPROXY]), *versus(rates[SHARING], rates[MEMCACHED])])
        costs = [microseconds(node_us[side]) for side in (MICAD, MEMCACHED, APART)]
        saving = ratio(node_us[MEMCACHED], node_us[APART])
        cpu_rows.append([name, *costs, saving, microseconds(front_us[APART]), per_second(rates[APART])])
        for side, bars in series.items():
            bars.append(median(rates[side]) / 1e6)

    rate_heading = ["Load", TWEMPROXY, SHARING, MEMCACHED, "Ratio"]
    if rig.mcload:
        rate_heading.append("Ratio by mcload")
        rate_rows = [[*row, cell] for row, cell in zip(rate_rows, _by_mcload(rig), strict=True)]
    cpu_heading = ["Load", MICAD, MEMCACHED, APART, "Ratio", "The proxy's own", "Rate"]

    title = "Millions of operations a second on one core"
    section = plotted(table(rate_heading, rate_rows), "proxy", title, plots.bars(title, list(runs), series))
    section.text += (
        "\n\nWith the proxy on its clients' CPU instead, this is the CPU time for each operation, the"
        " kernel's included.\nThe ratio is memcached's time to that of micad behind the proxy, and the"
        " rate is that through the proxy.\n\n"
    ) + table(cpu_heading, cpu_rows)
    return section


def _start(rig: Rig) -> dict[str, Route]:
    node, memcached = rig.micad(*ONE_CORE, native=True), rig.memcached(*ONE_CORE)
    return {
        SHARING: Route(rig.proxy(node), node),
        MEMCACHED: Route(memcached, memcached),
        APART: Route(rig.proxy(node, cpus=rig.client_cpu), node),
        MICAD: Route(node, node),
        TWEMPROXY: Route(rig.twemproxy(memcached), memcached),
    }


def _run(rig: Rig, load: Load, route: Route) -> Report:
    processes = {"node_us": route.node.process, "front_us": route.front.process}
    before = {name: process.cpu_seconds() for name, process in processes.items()}
    report = load.run(rig, route.front, rig.seconds)
    spent = {name: process.cpu_seconds() - before[name] for name, process in processes.items()}
    costs = {name: 1e6 * seconds / report["operations"] for name, seconds in spent.items()}
    return {"per_second": rate(report), **costs}


def _by_mcload(rig: Rig) -> list[str]:
    node, memcached = rig.micad(*ONE_CORE, native=True), rig.memcached(*ONE_CORE)
    LOADS["pipelined"].fill_for_mcload(rig, node, memcached)
    servers = {SHARING: rig.proxy(node), MEMCACHED: memcached}
    return [ratio(*load.compare_by_mcload(rig, servers).values()) for load in PROXY_LOADS.values()]
