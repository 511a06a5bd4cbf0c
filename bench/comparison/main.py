"""The command line, and the list of sections."""

import argparse
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path

from . import capacity, client, disk, dpdk, engine, latency, one_sided, page, proxy, release, stock, tools
from .rig import Failure, Rig

SECTIONS: dict[str, Callable[[Rig], page.Section]] = {
    "direct": stock.direct,
    "proxy": proxy.beside_direct,
    "native": stock.native,
    "client": client.beside_tcp,
    "dpdk": dpdk.memif,
    "one-sided": one_sided.beside_tcp,
    "engine": engine.beside_segcache,
    "latency": latency.against_load,
    "idle": stock.idle_connections,
    "large": stock.large_values,
    "release": release.beside_released,
    "scaling": engine.scaling,
    "memory": capacity.memory,
    "traffic": capacity.ordinary_traffic,
    "hit-ratio": capacity.hit_ratio,
    "restart": disk.restart,
    "flash": disk.flash,
    "flash-reads": disk.flash_reads,
    "datasets": engine.datasets,
    "modes": engine.modes,
    "techniques": engine.techniques,
}


def main() -> None:
    options = _parse()
    # An exception, so that the servers are stopped on the way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("bench/run: terminated"))
    failed = []
    try:
        programs = tools.Tools(options.bin_dir, options.memcached, options.released)
        programs.prepare(options.sections)
        for name in options.sections:
            started = time.monotonic()
            print(f"== {name}: {SECTIONS[name].__doc__}", flush=True)
            try:
                _run(name, Rig(programs, options), options)
            except Failure as failure:
                print(f"bench/run: {name}: {failure}", file=sys.stderr)
                failed.append(name)
            print(f"({time.monotonic() - started:.0f} s)\n", flush=True)
    except Failure as failure:
        sys.exit(f"bench/run: {failure}")
    except KeyboardInterrupt:
        sys.exit(130)
    if failed:
        sys.exit(f"bench/run: these sections failed and were left as they were: {' '.join(failed)}")


def _run(name: str, rig: Rig, options: argparse.Namespace) -> None:
    with rig:
        section = SECTIONS[name](rig)
    text = f"{section.text}\n\n{rig.provenance(name)}"
    print(text)
    if not options.print_only:
        page.rewrite(options.output, name, text, section.plots)


def _parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Runs mica beside its peers and rewrites their sections of docs/performance.md.",
        epilog="sections:\n" + "\n".join(f"  {name:12}{run.__doc__}" for name, run in SECTIONS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help="what to measure (default: all)")
    add("--seconds", type=float, default=2, help="the length of a run; some take half (default: 2)")
    add("--pairs", type=int, default=3, help="how often the sides alternate (default: 3)")
    add("--trace", type=Path, action="append", default=[], help="big-endian 32-bit keys, plain or .xz")
    add("--mcload", type=Path, help="an mcload binary, to confirm the TCP rows with")
    add("--memcached", default="memcached", help="the memcached to compare with (default: Debian's)")
    add("--released", type=Path, metavar="DIR", help="an earlier release's programs, for `release`")
    add("--bin-dir", type=Path, help="use the micad, mica-proxy and mica there, and build none")
    add("--output", type=Path, default=tools.ROOT / "docs/performance.md", help="the page to rewrite")
    add("--print-only", action="store_true", help="leave the page as it is")
    add("--shrink", type=int, default=1, metavar="N", help="divide the data sets by N, to try the harness")
    options = parser.parse_args()

    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]}; choose from {', '.join(SECTIONS)}")
    if min(options.seconds, options.pairs, options.shrink) <= 0:
        parser.error("--seconds, --pairs and --shrink must be more than zero")
    for path in [*options.trace, options.mcload, None if options.print_only else options.output]:
        if path and not path.is_file():
            parser.error(f"{path} is not a file")
    for program in "micad", "mica-proxy", "mica":
        if options.released and not (options.released / program).is_file():
            parser.error(f"{options.released} has no {program}")
    if "release" in options.sections and not options.released:
        parser.error("the section `release` needs --released DIR")
    is_trial = options.shrink > 1 or options.pairs < 3
    if is_trial and not options.print_only and options.output == parser.get_default("output"):
        parser.error("figures from --shrink or fewer than 3 pairs need --print-only or another --output")
    if not options.sections:
        options.sections = list(SECTIONS)
        if not options.released:
            options.sections.remove("release")
            print("bench/run: skipping the section `release`, which needs --released DIR", file=sys.stderr)
    return options
