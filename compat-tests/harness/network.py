"""Network namespaces of a test's own, in which it may set firewall rules, MTUs and sysctls."""

import os

from .connection import Connection
from .process import Process, run, wait_until
from .programs import program
from .servers import Lab


class Namespace:
    """One host. Its servers listen on Unix sockets too, which reach in from outside."""

    def __init__(self, lab: Lab, beside: "Namespace | None" = None) -> None:
        """Only namespaces that are made `beside` each other can be linked."""
        self.lab = lab
        is_root = os.geteuid() == 0
        owner = beside.words if beside else []
        as_root = [] if is_root or beside else ["--user", "--map-root-user"]
        script = "ip link set lo up && echo up && exec sleep 600"
        self.holder = lab.spawn(*owner, "unshare", *as_root, "--net", "sh", "-c", script)
        wait_until(lambda: self.holder.output() or not self.holder.running(), "the namespace exists")
        assert self.holder.output() == "up\n"
        as_root = [] if is_root else ["--user", "--preserve-credentials"]
        self.words: list[object] = ["nsenter", "--target", self.holder.pid, *as_root, "--net"]

    def run(self, *argv: object, status: int = 0) -> str:
        return run(*self.words, *argv, status=status)

    def firewall(self, rules: str) -> None:
        """Replaces the namespace's nftables rules."""
        file = self.lab.directory / f"{self.holder.pid}.nft"
        file.write_text(f"flush ruleset\n{rules}\n")
        self.run("nft", "--file", file)

    def link(self, other: "Namespace", name: str, ours: str, theirs: str, mtu: int = 1500) -> None:
        """Joins two hosts by a device called `name` on both, on which every packet travels alone."""
        self.run("ip", "link", "add", name, "type", "veth", "peer", "name", name, "netns", other.holder.pid)
        for host, address in ((self, ours), (other, theirs)):
            host.run("ip", "link", "set", name, "mtu", mtu, "gso_max_segs", 1, "up")
            host.run("ip", "address", "add", address, "dev", name, *(["nodad"] if ":" in address else []))

    def serve(self, name: str, *flags: object) -> tuple[Process, str]:
        """Starts `micad` or `mica-proxy`, and returns it with the path of its socket."""
        path = str(self.lab.directory / f"{len(self.lab.processes)}.sock")
        return self.lab.spawn(*self.words, program(name), "-s", path, *flags, listens=path), path

    def proxy(self, *flags: object) -> tuple[Process, Connection]:
        process, path = self.serve("mica-proxy", "-t", 1, *flags)
        return process, Connection(path)
