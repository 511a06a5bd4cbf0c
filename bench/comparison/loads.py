"""The loads on TCP servers, from `mica bench tcp` or from mcload."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .rig import Report, Rig, Server, rate

ROOMY = ["-m", 1024]
ONE_CORE = ["-t", 1, *ROOMY]
# With one thread the engine takes no locks. Four is the default of both servers.
THREADS = [1, 4]


@dataclass(frozen=True)
class Load:
    connections: int
    depth: int
    keys_per_get: int
    get_percent: int
    keys: int = 2_000_000
    value_bytes: int = 64

    def fill(self, rig: Rig, *servers: Server) -> None:
        for server in servers:
            rig.bench("tcp", "--server", server.address, *self.items(rig), "--seconds", 0)

    def run(
        self, rig: Rig, server: Server, seconds: float, *flags: object, cpus: Sequence[int] = ()
    ) -> Report:
        shape = ["--connections", self.connections, "--depth", self.depth]
        mix = ["--keys-per-get", self.keys_per_get, "--get-percent", self.get_percent]
        timing = ["--no-fill", "--seconds", seconds]
        target = ["--server", server.address]
        return rig.bench("tcp", *target, *self.items(rig), *shape, *mix, *timing, *flags, cpus=cpus)

    def compare(
        self, rig: Rig, servers: Mapping[str, Server], seconds: float, cpus: Sequence[int] = ()
    ) -> dict[str, list[float]]:
        return rig.alternate(servers, lambda server: rate(self.run(rig, server, seconds, cpus=cpus)))

    def fill_for_mcload(self, rig: Rig, *servers: Server) -> None:
        for server in servers:
            self._mcload(rig, server, 0)

    def compare_by_mcload(
        self, rig: Rig, servers: Mapping[str, Server], cpus: Sequence[int] = ()
    ) -> dict[str, list[float]]:
        return rig.alternate(
            servers, lambda server: rate(self._mcload(rig, server, rig.seconds, cpus)), rig.few_pairs
        )

    def _mcload(self, rig: Rig, server: Server, seconds: float, cpus: Sequence[int] = ()) -> Report:
        shape = [self.connections, self.depth, self.keys_per_get, self.get_percent]
        items = [rig.sized(self.keys), self.value_bytes]
        return rig.report(rig.mcload, server.port, seconds, *shape, *items, cpus=cpus)

    def items(self, rig: Rig) -> list[object]:
        return ["--keys", rig.sized(self.keys), "--key-bytes", 16, "--value-bytes", self.value_bytes]


LOADS = {
    "single": Load(64, 1, 1, 95),
    "pipelined": Load(16, 32, 1, 95),
    "writes": Load(16, 32, 1, 50),
    "multi-get": Load(16, 1, 32, 100),
}
PROXY_LOADS = {name: LOADS[name] for name in ["single", "pipelined", "multi-get"]}
