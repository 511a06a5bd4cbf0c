"""Starts pinned servers on loopback, runs load generators, and alternates the sides of a comparison."""

import argparse
import datetime
import json
import os
import random
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TypeVar

from .tools import Failure as Failure
from .tools import Tools, hardware

Side = TypeVar("Side")
Figure = TypeVar("Figure")
Report = dict[str, float]

LOOPBACK = "127.0.0.1"
START_SECONDS = 30
RUN_SECONDS = 600
FEW_ROUNDS = 3
# Below the kernel's ephemeral ports, and with room for a native port for each core.
PORTS = range(20_000, 32_000, 16)


@dataclass
class Process:
    child: "subprocess.Popen[bytes]"
    log: Path

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not condition():
            if self.child.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"gave up waiting until {what}:\n{self.output()[-2000:]}")
            time.sleep(0.02)

    def resident_bytes(self) -> int:
        status = Path(f"/proc/{self.child.pid}/status").read_text()
        return 1024 * sum(map(int, re.findall(r"(?:VmRSS|HugetlbPages):\s*(\d+)", status)))

    def cpu_seconds(self) -> float:
        process_cpu_clock = (~self.child.pid << 3) | 2  # As clock_getcpuclockid(3) computes it.
        return time.clock_gettime(process_cpu_clock)

    def stop(self) -> None:
        self.child.kill()
        self.child.wait()


@dataclass
class Server:
    process: Process
    # Its TCP port, and its native port too if it has one.
    port: int

    @property
    def address(self) -> str:
        return f"{LOOPBACK}:{self.port}"


class Rig:
    """One section's processes, which end with it. Servers get one CPU and clients the other."""

    def __init__(self, tools: Tools, options: argparse.Namespace) -> None:
        self.tools = tools
        self.seconds: float = options.seconds
        self.pairs: int = options.pairs
        # For runs that must each store their items anew, and for a second opinion.
        self.few_pairs = min(self.pairs, FEW_ROUNDS)
        self.shrink: int = options.shrink
        self.traces: list[Path] = options.trace
        self.mcload: Path | None = options.mcload and options.mcload.resolve()
        self.peers: list[str] = []
        self.both_cpus = sorted(os.sched_getaffinity(0))[:2]
        if len(self.both_cpus) < 2:
            raise Failure("the comparison needs two CPUs")
        self.server_cpu, self.client_cpu = self.both_cpus[:1], self.both_cpus[1:]
        self._cleanup = ExitStack()
        self.directory = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Ends the processes that are started inside it."""
        outer = self._cleanup
        try:
            with ExitStack() as self._cleanup:
                yield
        finally:
            self._cleanup = outer

    def alternate(
        self, sides: Mapping[str, Side], measure: Callable[[Side], Figure], rounds: int | None = None
    ) -> dict[str, list[Figure]]:
        """Measures each side in turn, round after round, so that drift falls on all alike."""
        figures: dict[str, list[Figure]] = {name: [] for name in sides}
        for _ in range(self.pairs if rounds is None else rounds):
            for name, side in sides.items():
                figures[name].append(measure(side))
        return figures

    def sized(self, count: int) -> int:
        return max(count // self.shrink, 16)

    def memcached(self, *flags: object, cpus: Sequence[int] = ()) -> Server:
        self.peers.append("memcached")
        port = free_port()
        return self.serve(port, self.tools.memcached, *_listening(port), *flags, cpus=cpus)

    def micad(
        self, *flags: object, native: bool = False, cpus: Sequence[int] = (), bin_dir: Path | None = None
    ) -> Server:
        port = free_port()
        flags = (*flags, "--native-port", port) if native else flags
        program = (bin_dir or self.tools.bin_dir) / "micad"
        return self.serve(port, program, *_listening(port), *flags, cpus=cpus)

    def proxy(self, node: Server, cpus: Sequence[int] = (), bin_dir: Path | None = None) -> Server:
        port = free_port()
        program = (bin_dir or self.tools.bin_dir) / "mica-proxy"
        return self.serve(port, program, *_listening(port), "-t", 1, "--server", node.address, cpus=cpus)

    def cpus_for(self, threads: int) -> tuple[Sequence[int], Sequence[int]]:
        """A server's CPUs and its clients': one each for a single thread, and otherwise both, shared."""
        return (self.server_cpu, self.client_cpu) if threads == 1 else (self.both_cpus, self.both_cpus)

    def twemproxy(self, node: Server) -> Server:
        self.peers.append("nutcracker")
        port = free_port()
        settings = self.directory / f"{port}.yml"
        settings.write_text(f"pool:\n  listen: {LOOPBACK}:{port}\n  servers:\n    - {node.address}:1\n")
        return self.serve(port, "/usr/sbin/nutcracker", "-c", settings, "-a", LOOPBACK, "-s", port + 1)

    def serve(self, port: int, *argv: object, cpus: Sequence[int] = ()) -> Server:
        process = self.spawn(*argv, cpus=cpus or self.server_cpu)
        process.wait_until(lambda: _accepts(port), f"{argv[0]} listens")
        return Server(process, port)

    def spawn(self, *argv: object, cpus: Sequence[int]) -> Process:
        with tempfile.NamedTemporaryFile(dir=self.directory, delete=False) as log:
            child = subprocess.Popen(_pinned(argv, cpus), stdin=subprocess.PIPE, stdout=log, stderr=log)
        process = Process(child, Path(log.name))
        self._cleanup.callback(process.stop)
        return process

    def bench(self, kind: str, *flags: object, cpus: Sequence[int] = ()) -> Report:
        return self.report(self.tools.bin_dir / "mica", "bench", kind, "--json", *flags, cpus=cpus)

    def report(self, *argv: object, cpus: Sequence[int] = ()) -> Report:
        """Runs a program that prints a JSON object on one line."""
        words = _pinned(argv, cpus or self.client_cpu)
        try:
            done = subprocess.run(words, capture_output=True, text=True, timeout=RUN_SECONDS + self.seconds)
        except subprocess.TimeoutExpired as error:
            raise Failure(str(error)) from None
        if done.returncode:
            raise Failure(f"{' '.join(words)} failed:\n{done.stderr[-2000:]}")
        # DPDK writes its own lines to standard output.
        report: Report = json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))
        return report

    def provenance(self, section: str) -> str:
        versions = ", ".join(self.tools.version(program) for program in dict.fromkeys(["mica", *self.peers]))
        flags = f"--seconds {self.seconds:g} --pairs {self.pairs}"
        flags += f" --shrink {self.shrink}" if self.shrink > 1 else ""
        return (
            f"<sub>`bench/run {section} {flags}` on {datetime.date.today()}: {versions}; {hardware()}.</sub>"
        )


def rate(report: Report) -> float:
    """Operations a second, of a run whose keys were all present: a miss is cheaper than a hit."""
    if (report.get("hit_ratio") or 0) < 0.99:
        raise Failure(f"too many gets missed for the rate to count: {report}")
    return report["per_second"]


def free_port() -> int:
    """The first of a run of ports that are free for both TCP and UDP."""
    for first in random.sample(PORTS, 100):
        try:
            for port in range(first, first + PORTS.step):
                for kind in socket.SOCK_STREAM, socket.SOCK_DGRAM:
                    with socket.socket(type=kind) as probe:
                        probe.bind((LOOPBACK, port))
        except OSError:
            continue
        return first
    raise Failure("found no free port")


def as_user() -> list[str]:
    return ["-u", "root"] if os.geteuid() == 0 else []


def _listening(port: int) -> list[object]:
    return ["-l", LOOPBACK, "-p", port, *as_user()]


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def _pinned(argv: Sequence[object], cpus: Sequence[int]) -> list[str]:
    return ["taskset", "--cpu-list", ",".join(map(str, cpus)), *map(str, argv)]
