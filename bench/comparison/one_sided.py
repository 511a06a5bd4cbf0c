"""Gets that read the server's memory, beside those that ask it."""

from statistics import median

from .page import Section, microseconds, ratio, table
from .rig import Report, Rig, Server, rate

# The sizes of Stuedi, Trivedi and Metzler.
VALUE_BYTES = [1 << 10, 10 << 10, 100 << 10]


def beside_tcp(rig: Rig) -> Section:
    """one-sided gets over shared memory, and the server's CPU"""
    rows = []
    for value_bytes in VALUE_BYTES:
        with rig.scope():
            runs = _measure(rig, value_bytes)
        micros = {name: [report["p50_us"] for report in reports] for name, reports in runs.items()}
        cells = [
            f"{microseconds(micros[name])} ({median(report['cpu_us'] for report in reports):.2f})"
            for name, reports in runs.items()
        ]
        share = median(report["one_sided_hits"] / report["operations"] for report in runs["One-sided"])
        gain = ratio(micros["mica, TCP"], micros["One-sided"])
        rows.append([f"{value_bytes >> 10} KiB", *cells, gain, f"{share:.2%}"])
    return Section(table(["Value", *runs, "TCP against one-sided", "Reach no worker"], rows))


def _measure(rig: Rig, value_bytes: int) -> dict[str, list[Report]]:
    flags = ["-t", 1, "-m", 256]
    node = rig.micad(*flags, "--one-sided-socket", rig.directory / "memory", native=True)
    memcached = rig.memcached(*flags)
    items = ["--keys", 1000, "--value-bytes", value_bytes]
    for server in node, memcached:
        rig.bench("tcp", "--server", server.address, *items, "--seconds", 0)

    def run(side: tuple[Server, str, list[object]]) -> Report:
        server, kind, more = side
        before = server.process.cpu_seconds()
        timing = ["--no-fill", "--get-percent", 100, "--seconds", rig.seconds]
        report = rig.bench(kind, "--server", server.address, *items, *timing, *more)
        rate(report)
        # The first read of each key, which is not timed, is charged to the others.
        return {**report, "cpu_us": 1e6 * (server.process.cpu_seconds() - before) / report["operations"]}

    sides: dict[str, tuple[Server, str, list[object]]] = {
        "One-sided": (node, "client", ["--one-sided"]),
        "mica, UDP": (node, "client", []),
        "mica, TCP": (node, "tcp", ["--connections", 1]),
        "memcached": (memcached, "tcp", ["--connections", 1]),
    }
    return rig.alternate(sides, run)
