"""`mica::Client` beside TCP connections to the same node."""

from .loads import ONE_CORE
from .page import Section, table, versus
from .rig import Report, Rig, Server, rate

KEYS = 100_000
# For each row, the client's flags and the number of connections that it stands against.
CALLERS: dict[str, tuple[list[object], int]] = {
    "64 async tasks on one thread": (["--tasks", 64], 64),
    "One thread that blocks": ([], 1),
}


def beside_tcp(rig: Rig) -> Section:
    """mica::Client, from tasks and from a thread that blocks"""
    node = rig.micad(*ONE_CORE, native=True)
    _run(rig, node, "tcp", "--seconds", 0)

    def measure(side: list[object]) -> float:
        kind, *flags = side
        return rate(_run(rig, node, str(kind), *flags, "--no-fill", "--seconds", rig.seconds))

    rows = []
    for name, (flags, connections) in CALLERS.items():
        sides: dict[str, list[object]] = {
            "client": ["client", *flags],
            "tcp": ["tcp", "--connections", connections],
        }
        rates = rig.alternate(sides, measure)
        rows.append([name, *versus(rates["client"], rates["tcp"])])
    return Section(table(["Callers", "`mica::Client`", "A TCP connection each", "Ratio"], rows))


def _run(rig: Rig, node: Server, kind: str, *flags: object) -> Report:
    items = ["--keys", rig.sized(KEYS), "--key-bytes", 16, "--value-bytes", 64, "--get-percent", 95]
    return rig.bench(kind, "--server", node.address, *items, *flags)
