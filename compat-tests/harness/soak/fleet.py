"""Three nodes, the ways in to them, and what an operator or a crash does to them."""

import signal
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..process import free_ports, wait_until
from ..programs import program
from ..servers import Lab, Server
from .lane import Lane

NODE_COUNTS = ("restored_items", "evictions", "reclaimed", "get_extstore", "extstore_page_evictions")

# Idle values go to flash too, so that even a short soak reads from there.
FLASH = "ext_path={}:16M,ext_page_size=2,ext_wbuf_size=1,ext_item_age=1,ext_item_size=100"


class Fleet:
    """The pool's doors follow its members. Those whose names end in 0 lead only to node 0.

    Doors of a pool may read each other's old values around a change of members, so each has a lane
    to itself. Node 0's share theirs, where one door's writes must void another's tickets.
    """

    def __init__(self, lab: Lab, on_return: str = "replay") -> None:
        self.lab = lab
        self.on_return = on_return
        self.tally: Counter[str] = Counter()
        self.flags = [
            self._node_flags(0, "-m", 8, "-o", FLASH.format(lab.directory / "flash-0")),
            self._node_flags(1, "-m", 2, "--mode", "erew"),
            self._node_flags(2, "-m", 8, "--mode", "crew", "-o", FLASH.format(lab.directory / "flash-2")),
        ]
        self.nodes = [lab.micad(*flags) for flags in self.flags]

        self.members = [0, 1, 2]
        pool, alone = self._write_servers("pool", self.members), self._write_servers("alone", [0])
        self.pool_doors = {
            "proxy": self._proxy(pool),
            "native": self._bridge(pool),
            "one-sided": self._bridge(pool, "one-sided"),
        }
        self.node_doors = {"proxy 0": self._proxy(alone), "one-sided 0": self._bridge(alone, "one-sided")}
        # Every door but the node's own port, which a restart keeps.
        self.clients = self.pool_doors | self.node_doors
        self.lanes = [Lane(name, {name: door}) for name, door in self.pool_doors.items()]
        self.lanes += [
            Lane("direct", {"direct 0": self.nodes[0]}),
            Lane("shared", {"direct 0": self.nodes[0], **self.node_doors}),
        ]
        self.wait_until_up()

    def snapshot(self, number: int) -> Path:
        return self.lab.directory / f"snapshot-{number}"

    @contextmanager
    def stopped(self, number: int, by: int = signal.SIGTERM) -> Iterator[None]:
        """Stops a node, and afterwards starts it again."""
        self.count(number)
        process = self.nodes[number].process
        process.signal(by)
        assert process.wait(60) == (-by if by == signal.SIGKILL else 0), process.output()
        yield
        self.nodes[number] = self.lab.micad(*self.flags[number])
        self.tally["crashes" if by == signal.SIGKILL else "restarts"] += 1

    def toggle(self, number: int) -> None:
        """Takes a node out of the pool or puts it back. It runs on, with its items."""
        self.members = sorted(set(self.members) ^ {number})
        self._write_servers("pool", self.members)
        self.wait_until_up()
        self.tally["changes of members"] += 1

    def wait_until_up(self) -> None:
        for name in self.clients:
            self._wait_for(name, down=[])

    def wait_until_down(self, number: int) -> None:
        for name in self.clients:
            self._wait_for(name, down=[number])

    def count(self, number: int) -> None:
        """Adds a node's statistics to the tally. Call it once in the life of each process."""
        with self.nodes[number].connect() as connection:
            stats = connection.stats()
        self.tally.update({name: int(stats.get(name, 0)) for name in NODE_COUNTS})

    def _wait_for(self, name: str, down: list[int]) -> None:
        members = self.members if name in self.pool_doors else [0]
        expected = [len(members), len(set(members) - set(down))]

        def has_noticed() -> bool:
            with self.clients[name].connect() as connection:
                stats = connection.stats()
            return [int(stats["pool_nodes"]), int(stats["pool_nodes_up"])] == expected

        wait_until(has_noticed, f"{name} has {expected[1]} of {expected[0]} nodes up")

    def _node_flags(self, number: int, *flags: object) -> list[object]:
        ports = ["-p", free_ports(), "--native-port", free_ports(3)]
        memory = self.lab.directory / f"memory-{number}"
        return [*flags, *ports, "-e", self.snapshot(number), "--one-sided-socket", memory]

    def _write_servers(self, name: str, members: list[int]) -> Path:
        new = self.lab.directory / f"{name}.new"
        new.write_text("".join(f"{self.nodes[one].native_endpoint},name=node-{one}\n" for one in members))
        return new.replace(new.with_suffix(""))

    def _proxy(self, servers: Path) -> Server:
        return self.lab.proxy([], "--server-file", servers, "--on-return", self.on_return)

    def _bridge(self, servers: Path, *options: str) -> Server:
        path = str(self.lab.directory / f"bridge-{len(self.lab.processes)}")
        keep = ["keep"] if self.on_return == "keep" else []
        process = self.lab.spawn(program("mica-bridge"), path, servers, *options, *keep, listens=path)
        return Server("bridge", path, [process])
