"""The engine alone, with no sockets: beside the segcache crate, and in the paper's experiments."""

from collections.abc import Callable, Mapping
from itertools import product
from statistics import median

from . import plots
from .page import Section, per_second, plotted, ratio, table, times, verdict, versus
from .rig import Report, Rig, rate

MEBI = 1 << 20
# Key bytes, value bytes, and enough items to leave the processor's caches far behind.
DATASETS = {"tiny": (8, 8, 16 * MEBI), "small": (16, 64, 4 * MEBI), "large": (128, 1024, MEBI // 2)}
MIXES = {
    f"{popularity}, {percent}% gets": [*skew, "--get-percent", percent]
    for (popularity, skew), percent in product([("uniform", []), ("Zipf", ["--zipf", "0.99"])], [95, 50])
}
ONLY_GETS = ["--get-percent", 100]


def beside_segcache(rig: Rig) -> Section:
    """the engine alone, beside the segcache crate"""
    rig.peers.append("segcache")
    sides = {
        "mica": lambda: _run(rig, *ONLY_GETS, seconds=rig.seconds),
        "segcache": lambda: rig.report(rig.tools.segcache, rig.sized(16 * MEBI), rig.seconds),
    }
    rates = _rates(rig, sides)
    row = ["16 Mi items of 8 + 8 bytes, uniform gets", *versus(rates["mica"], rates["segcache"], 10)]
    return Section(table(["Load", "mica", "segcache", "Ratio", "Target"], [row]))


def scaling(rig: Rig) -> Section:
    """the engine with more threads, writes and items"""
    base = ["--mode", "erew", "--get-percent", 95]
    targets = {"Two threads, in erew": 1.8, "50% sets": 0.8, "Ten times the items": 0.7}
    two_threads, writes, items = targets
    sides = {
        "base": lambda: _run(rig, *base),
        two_threads: lambda: _run(rig, *base, threads=2),
        writes: lambda: _run(rig, "--mode", "erew", "--get-percent", 50),
        items: lambda: _run(rig, *base, scale=10),
    }
    reports = rig.alternate(sides, lambda run: run())
    rates = {name: [rate(report) for report in side] for name, side in reports.items()}
    rows = [[name, *versus(rates[name], rates["base"], target)] for name, target in targets.items()]
    fills = [_run(rig, *base, seconds=0.1, spare_cpu=True) for _ in range(rig.pairs)]
    pause_us = median(report["fill_batch_p999_us"] for report in fills)
    return Section(
        table(["Change", "With it", "Without", "Ratio", "Target"], rows)
        + "\n\nWhile the index grows from empty, with a second CPU free for page faults, the 99.9th"
        + f" percentile of a batch's time is **{pause_us:,.0f} µs**"
        + f" ({verdict(pause_us < 1000, 'under 1 ms')})."
    )


def datasets(rig: Rig) -> Section:
    """the paper's data sets, in cache and store mode"""
    kinds = {"cache": [], "store": ["--store"]}
    rates = {
        f"{dataset}, {kind}": [rate(_run(rig, *mix, *flags, dataset=dataset)) for mix in MIXES.values()]
        for dataset, (kind, flags) in product(DATASETS, kinds.items())
    }
    return _by_mix("datasets", "Items, mode", "Millions of operations a second on one core", rates)


def modes(rig: Rig) -> Section:
    """erew, crew and crcw on two cores"""
    rates = {
        mode: [rate(_run(rig, *mix, "--mode", mode, threads=2)) for mix in MIXES.values()]
        for mode in ["erew", "crew", "crcw"]
    }
    return _by_mix("modes", "Mode", "Millions of operations a second on two cores", rates)


def techniques(rig: Rig) -> Section:
    """what prefetching, huge pages and client-side steering each give"""
    engine = {
        "all": lambda: _run(rig, *ONLY_GETS),
        "Prefetching": lambda: _run(rig, *ONLY_GETS, "--no-prefetch"),
        "Huge pages": lambda: _run(rig, *ONLY_GETS, "--no-huge-pages"),
    }
    rates = _rates(rig, engine)
    pairs = {name: (rates["all"], rates[name]) for name in ["Prefetching", "Huge pages"]}

    def over_udp(mode: str, steering: str) -> Callable[[], Report]:
        node = rig.micad("-t", 2, "-m", 1024, "--mode", mode, native=True, cpus=rig.both_cpus)
        flags = ["--server", node.address, "--keys", rig.sized(2_000_000), "--steering", steering]
        rig.bench("native", *flags, "--seconds", 0)
        flags += ["--no-fill", "--get-percent", 50, "--threads", 2, "--seconds", rig.seconds / 2]
        return lambda: rig.bench("native", *flags, cpus=rig.both_cpus)

    rates = _rates(rig, {"with": over_udp("erew", "owner"), "without": over_udp("crcw", "any-core")})
    pairs["Client-side steering"] = rates["with"], rates["without"]
    rows = [[name, *map(per_second, pair), f"**{times(ratio(*pair))}**"] for name, pair in pairs.items()]
    return Section(table(["Technique", "With it", "Without", "Ratio"], rows))


def _run(
    rig: Rig,
    *flags: object,
    dataset: str = "tiny",
    scale: int = 1,
    threads: int = 1,
    seconds: float | None = None,
    spare_cpu: bool = False,
) -> Report:
    key_bytes, value_bytes, items = DATASETS[dataset]
    sizes = ["--keys", rig.sized(items) * scale, "--key-bytes", key_bytes, "--value-bytes", value_bytes]
    run = ["--threads", threads, "--seconds", seconds or rig.seconds / 2, *flags]
    return rig.bench("engine", *sizes, *run, cpus=rig.both_cpus[-threads - spare_cpu :])


def _rates(rig: Rig, sides: Mapping[str, Callable[[], Report]]) -> dict[str, list[float]]:
    return rig.alternate(sides, lambda run: rate(run()))


def _by_mix(name: str, label: str, title: str, rates: Mapping[str, list[float]]) -> Section:
    rows = [[case, *(per_second([figure]) for figure in row)] for case, row in rates.items()]
    series = {mix: [row[column] / 1e6 for row in rates.values()] for column, mix in enumerate(MIXES)}
    return plotted(table([label, *MIXES], rows), name, title, plots.bars(title, list(rates), series))
