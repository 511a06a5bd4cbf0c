"""Today's servers beside those of an earlier release, both under today's load generator."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from .loads import LOADS, PROXY_LOADS, ROOMY, THREADS
from .page import Section, table, versus
from .rig import Failure, Rig, Server

# About a third of the keys fit.
CRAMPED = ["-m", 64]


def beside_released(rig: Rig) -> Section:
    """today's programs beside those in --released DIR"""
    rig.peers.append("released")
    builds = {"today": rig.tools.bin_dir, "released": rig.tools.released}

    def start(threads: int, *flags: object) -> dict[str, Server]:
        cpus, _ = rig.cpus_for(threads)
        return {
            name: rig.micad("-t", threads, *flags, native=True, cpus=cpus, bin_dir=bin_dir)
            for name, bin_dir in builds.items()
        }

    direct, evicting, proxied = [], [], []
    for threads in THREADS:
        _, client_cpus = rig.cpus_for(threads)
        with rig.scope():
            nodes = start(threads, *ROOMY)
            LOADS["single"].fill(rig, *nodes.values())
            for name, load in LOADS.items():
                rates = load.compare(rig, nodes, rig.seconds, client_cpus)
                direct.append([f"Direct, `-t {threads}`", name, *versus(*rates.values())])
            if threads == 1:
                proxies = {name: rig.proxy(node, bin_dir=builds[name]) for name, node in nodes.items()}
                for name, load in PROXY_LOADS.items():
                    rates = load.compare(rig, proxies, rig.seconds)
                    proxied.append(["Proxy and node on one CPU", name, *versus(*rates.values())])
        with rig.scope():
            cells = _evicting(rig, start(threads, *CRAMPED), client_cpus)
            evicting.append([f"A full cache, `-t {threads}`", *cells])
    heading = ["Path", "Load", "This build", "Earlier release", "Ratio"]
    return Section(table(heading, [*direct, *evicting, *proxied], labels=2))


def _evicting(rig: Rig, nodes: dict[str, Server], client_cpus: Sequence[int]) -> list[str]:
    """The load, with each side's share of hits since a miss is cheaper than a hit, and the rates."""
    # The keys must overflow the memory whatever --shrink says.
    load = replace(LOADS["writes"], keys=LOADS["writes"].keys * rig.shrink)
    load.fill(rig, *nodes.values())
    sides = rig.alternate(nodes, lambda node: load.run(rig, node, rig.seconds, cpus=client_cpus)).values()
    hits = [median(report["hit_ratio"] for report in reports) for reports in sides]
    if not all(0.1 < share < 0.9 for share in hits):
        raise Failure(f"a full cache should hold some of the keys, but these shares of gets hit: {hits}")
    rates = ([report["per_second"] for report in reports] for reports in sides)
    return [f"writes ({hits[0]:.0%} and {hits[1]:.0%} of gets hit)", *versus(*rates)]
