"""What a server holds in its memory, and how often that spares a miss. Nothing here is timed."""

import lzma
from collections.abc import Sequence
from pathlib import Path

from . import plots
from .page import Section, plotted, table, times
from .rig import Rig

MEBIBYTE = 1 << 20
LIMIT_MEBIBYTES = 64
# Key bytes, value bytes and client flags.
ITEMS = [(16, 32, 0), (16, 32, 1), (20, 100, 0), (20, 100, 1), (30, 1000, 0), (30, 1000, 1)]
# Traces carry no sizes. With smaller values a short one would fit whole, and nothing be evicted.
TRACE_VALUE_BYTES = 2000
POLICIES = ["fifo", "lru", "approx-lru", "clock", "s3fifo", "adaptive"]
DEFAULT_POLICY = "adaptive"
WORKLOADS = """sessions active-sessions tokens probed-sessions idle-sessions warm-up shifting sliding recency
lists rewrites mixed-sizes write-through""".split()  # noqa: SIM905


def memory(rig: Rig) -> Section:
    """items held for each MiB of resident memory"""
    rows = []
    for key_bytes, value_bytes, flags in ITEMS:
        held = []
        for start in rig.micad, rig.memcached:
            with rig.scope():
                server = start("-m", LIMIT_MEBIBYTES, "-t", 2)
                sizes = ["--key-bytes", key_bytes, "--value-bytes", value_bytes, "--flags", flags]
                items = rig.bench("memory", "--server", server.address, *sizes)["items"]
                held.append((items, server.process.resident_bytes() / MEBIBYTE))
        (ours, our_size), (theirs, their_size) = held
        rows.append(
            [
                f"{key_bytes} + {value_bytes:,}",
                "not zero" if flags else "zero",
                *(f"{items:,.0f} in {size:.1f} MiB" for items, size in held),
                f"**{times(ours / our_size / (theirs / their_size))}**",
            ]
        )
    heading = ["Key + value bytes", "Flags", "mica", "memcached", "Ratio of items a MiB"]
    return Section(table(heading, rows))


def ordinary_traffic(rig: Rig) -> Section:
    """misses on kinds of ordinary traffic"""
    columns = [
        ("memcached", rig.memcached, []),
        ("mica", rig.micad, []),
        ("mica, `s3fifo`", rig.micad, ["--eviction", "s3fifo"]),
    ]
    rows = []
    for workload in WORKLOADS:
        row = [f"`{workload}`"]
        for _, start, flags in columns:
            with rig.scope():
                server = start("-m", LIMIT_MEBIBYTES, "-t", 4, *flags)
                report = rig.bench("hit-ratio", "--server", server.address, "--workload", workload)
                row.append(f"{report['miss_ratio']:.1%}")
        rows.append(row)
    return Section(table(["Misses", *(name for name, _, _ in columns)], rows))


def hit_ratio(rig: Rig) -> Section:
    """misses under each eviction policy"""
    workloads: dict[str, list[object]] = {"Synthetic": ["--requests", rig.sized(1_500_000)]}
    for trace in rig.traces:
        workloads[trace.name.split(".")[0]] = [
            "--trace",
            _unpacked(rig, trace),
            "--value-bytes",
            TRACE_VALUE_BYTES,
        ]

    def misses(policy: str | None, flags: Sequence[object]) -> float:
        with rig.scope():
            choice = [] if policy == DEFAULT_POLICY else ["--eviction", policy]
            server = rig.micad("-m", 16, *choice) if policy else rig.memcached("-m", 16)
            return rig.bench("hit-ratio", "--server", server.address, *flags)["miss_ratio"]

    theirs = [misses(None, flags) for flags in workloads.values()]
    ours = {policy: [misses(policy, flags) for flags in workloads.values()] for policy in POLICIES}
    rows = [["memcached", *(f"{share:.2%}" for share in theirs)]]
    for policy, shares in ours.items():
        cells = [f"{a:.2%} ({times(a / b)})" for a, b in zip(shares, theirs, strict=True)]
        rows.append([f"`{policy}`" + (" (default)" if policy == DEFAULT_POLICY else ""), *cells])

    title = "Misses, in percent of requests"
    series = {
        name: [100 * share for share in shares] for name, shares in {**ours, "memcached": theirs}.items()
    }
    return plotted(
        table(["Misses", *workloads], rows), "hit-ratio", title, plots.bars(title, list(workloads), series)
    )


def _unpacked(rig: Rig, trace: Path) -> Path:
    if trace.suffix != ".xz":
        return trace
    plain = rig.directory / trace.stem
    plain.write_bytes(lzma.decompress(trace.read_bytes()))
    return plain
