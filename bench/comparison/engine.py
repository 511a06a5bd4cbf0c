"""The engine alone, with no sockets: beside the segcache crate, and in the paper's experiments."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from statistics import median

from . import plots
from .page import Section, per_second, plotted, ratio, table, versus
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
        "mica": lambda: _run(rig, *ONLY_GETS),
        "segcache": lambda: rig.report(rig.tools.segcache, rig.sized(16 * MEBI), rig.seconds),
    }
    rates = _rates(rig, sides, rig.few_pairs)
    row = ["16 Mi items of 8 + 8 bytes, uniform gets", *versus(rates["mica"], rates["segcache"])]
    return Section(table(["Load", "mica", "segcache", "Ratio"], [row]))


def scaling(rig: Rig) -> Section:
    """the engine with more threads, writes and items"""
    base = partial(_run, rig, "--mode", "erew", "--get-percent", 95)
    changes = {
        "Two threads, in erew": partial(base, threads=2),
        "50% sets": partial(_run, rig, "--mode", "erew", "--get-percent", 50),
    }
    rates = _rates(rig, {"base": base, **changes}, rig.few_pairs)
    rows = [[name, *versus(rates[name], rates["base"])] for name in changes]
    # Storing so many takes most of a minute.
    rates = _rates(rig, {"with": partial(base, scale=10), "without": base}, 1)
    rows.append(["Ten times the items, in one round", *versus(*rates.values())])
    fills = [base(seconds=0.1, spare_cpu=True) for _ in range(rig.few_pairs)]
    pause_us = median(report["fill_batch_p999_us"] for report in fills)
    return Section(
        table(["Change", "With it", "Without", "Ratio"], rows)
        + "\n\nWhile the index grows from empty, with a second CPU free for page faults, the 99.9th"
        + f" percentile of a batch's time is **{pause_us:,.0f} µs**."
    )


def datasets(rig: Rig) -> Section:
    """the paper's data sets, in cache and store mode"""
    kinds = {"cache": [], "store": ["--store"]}
    rates = {
        f"{dataset}, {kind}": [rate(_run(rig, *mix, *flags, dataset=dataset)) for mix in MIXES.values()]
        for dataset, (kind, flags) in product(DATASETS, kinds.items())
    }
    rows = [[case, *(per_second([figure]) for figure in row)] for case, row in rates.items()]
    series = {mix: [row[column] / 1e6 for row in rates.values()] for column, mix in enumerate(MIXES)}
    title = "Millions of operations a second on one core"
    svg = plots.bars(title, list(rates), series)
    return plotted(table(["Items, mode", *MIXES], rows), "datasets", title, svg)


def modes(rig: Rig) -> Section:
    """erew, crew and crcw on two cores"""
    rows = []
    series: dict[str, list[float]] = {"erew": [], "crew": [], "crcw": []}
    for name, mix in MIXES.items():
        sides = {mode: partial(_run, rig, *mix, "--mode", mode, threads=2) for mode in series}
        # Every run stores its items anew, so the rounds go to the ratio that matters most.
        is_uniform = "--zipf" not in mix
        rates = _rates(rig, sides, rig.few_pairs if is_uniform else 1)
        if is_uniform:
            del sides["crew"]
            for mode, more in _rates(rig, sides, rig.pairs - rig.few_pairs).items():
                rates[mode] += more
        rows.append([name, *map(per_second, rates.values()), ratio(rates["crcw"], rates["erew"])])
        for mode, bars in series.items():
            bars.append(median(rates[mode]) / 1e6)
    title = "Millions of operations a second on two cores"
    text = table(["Load", *series, "crcw against erew"], rows)
    return plotted(text, "modes", title, plots.bars(title, list(MIXES), series))


def techniques(rig: Rig) -> Section:
    """what prefetching, huge pages and client-side steering each give"""
    engine = {
        "all": lambda: _run(rig, *ONLY_GETS),
        "Prefetching": lambda: _run(rig, *ONLY_GETS, "--no-prefetch"),
        "Huge pages": lambda: _run(rig, *ONLY_GETS, "--no-huge-pages"),
    }
    rates = _rates(rig, engine, rig.few_pairs)
    pairs = {name: (rates["all"], rates[name]) for name in ["Prefetching", "Huge pages"]}

    def over_udp(mode: str, steering: str) -> Callable[[], Report]:
        node = rig.micad("-t", 2, "-m", 1024, "--mode", mode, native=True, cpus=rig.both_cpus)
        flags = ["--server", node.address, "--keys", rig.sized(2_000_000), "--steering", steering]
        rig.bench("native", *flags, "--seconds", 0)
        flags += ["--no-fill", "--get-percent", 50, "--threads", 2, "--seconds", rig.seconds / 2]
        return lambda: rig.bench("native", *flags, cpus=rig.both_cpus)

    rates = _rates(rig, {"with": over_udp("erew", "owner"), "without": over_udp("crcw", "any-core")})
    pairs["Client-side steering"] = rates["with"], rates["without"]
    rows = [[name, *versus(*pair)] for name, pair in pairs.items()]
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
    run = ["--threads", threads, "--seconds", seconds or rig.seconds, *flags]
    return rig.bench("engine", *sizes, *run, cpus=rig.both_cpus[-threads - spare_cpu :])


def _rates(
    rig: Rig, sides: Mapping[str, Callable[[], Report]], rounds: int | None = None
) -> dict[str, list[float]]:
    return rig.alternate(sides, lambda run: rate(run()), rounds)
