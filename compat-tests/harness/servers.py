"""Starts memcached, micad and mica-proxy on loopback, and ends them afterwards."""

import os
import signal
import ssl
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from .connection import Address, Connection, connect
from .process import Process, free_ports, release_ports, wait_until
from .programs import program, reference_is_current

LOOPBACK = "127.0.0.1"
DEFAULT_THREADS = 2


@dataclass
class Server:
    """Something that stock clients can talk to."""

    target: str
    address: Address
    # The process that clients talk to comes first, then the nodes behind it.
    processes: list[Process] = field(default_factory=list)
    # The directory port of a micad, or of the first node behind a proxy.
    native_port: int | None = None

    @property
    def process(self) -> Process:
        return self.processes[0]

    @property
    def host(self) -> str:
        return self.address[0]

    @property
    def port(self) -> int:
        assert isinstance(self.address, tuple)
        return self.address[1]

    @property
    def endpoint(self) -> str:
        return f"{self.host}:{self.port}"

    @property
    def native_endpoint(self) -> str:
        return f"{LOOPBACK}:{self.native_port}"

    @property
    def is_current(self) -> bool:
        """Whether it behaves as memcached 1.6.45 rather than as an older one."""
        return self.target != "memcached" or reference_is_current()

    def connect(self, tls: ssl.SSLContext | None = None) -> Connection:
        return Connection(self.address, tls)


class Lab:
    """Owns one test's processes. Each method returns once the server accepts connections.

    The lab picks ports and a thread count unless the flags name them (`-p`, `-s`, `-l`, `-t`,
    `--native-port`, each as a word of its own).
    """

    def __init__(self, directory: Path, micad_flags: Sequence[str] = (), bin_dir: Path | None = None) -> None:
        self.directory = directory
        self.micad_flags = micad_flags
        self.bin_dir = bin_dir
        self.processes: list[Process] = []

    def start(self, target: str, *flags: object, front: Sequence[object] = ()) -> Server:
        """`flags` are for the process that stores items, and `front` for the one that clients talk to."""
        if target == "proxy":
            return self.proxy([self.micad(*flags, native=True)], *front)
        if target == "micad":
            return self.micad(*flags, *front)
        return self.memcached(*flags, *front)

    def memcached(self, *flags: object, env: Mapping[str, str] | None = None) -> Server:
        return self._serve("memcached", "memcached", _with_user(_words(flags)), env)

    def micad(self, *flags: object, native: bool = False) -> Server:
        words = _with_user(_words([*flags, *self.micad_flags]))
        if native and "--native-port" not in words:
            threads = int(_value(words, "-t") or DEFAULT_THREADS)
            words += ["--native-port", str(free_ports(1 + threads))]
        server = self._serve("micad", "micad", words)
        if port := _value(words, "--native-port"):
            server.native_port = int(port)
        return server

    def proxy(self, nodes: Sequence[Server], *flags: object) -> Server:
        members = [word for node in nodes for word in ("--server", node.native_endpoint)]
        server = self._serve("proxy", "mica-proxy", _words([*members, *flags]))
        server.processes += [node.process for node in nodes]
        server.native_port = nodes[0].native_port if nodes else None
        return server

    def spawn(
        self, *argv: object, listens: Address | None = None, env: Mapping[str, str] | None = None
    ) -> Process:
        """Starts any program, and waits until it accepts connections at `listens`."""
        log = self.directory / f"{len(self.processes)}-{Path(str(argv[0])).name}.log"
        process = Process(argv, log, env)
        self.processes.append(process)
        if listens:
            wait_until(lambda: accepts(listens) or not process.running(), f"{argv[0]} listens")
            assert process.running(), f"{process.argv} exited:\n{process.output()}"
        return process

    def close(self) -> None:
        """Ends every process, prints what it logged, and fails if one had crashed."""
        crashed = [process.argv for process in self.processes if _crashed(process)]
        for process in reversed(self.processes):
            _stop(process)
            print(f"$ {' '.join(process.argv)}\n{process.output()[-3000:]}")
        release_ports()
        assert not crashed, f"crashed: {crashed}"

    def _serve(
        self, target: str, name: str, words: list[str], env: Mapping[str, str] | None = None
    ) -> Server:
        if "-t" not in words:
            words += ["-t", str(DEFAULT_THREADS)]
        address: Address | None = _value(words, "-s")
        if not address:
            if "-l" not in words:
                words += ["-l", LOOPBACK]
            if "-p" not in words:
                words += ["-p", str(free_ports())]
            address = (LOOPBACK, int(words[words.index("-p") + 1]))
        path = program(name, self.bin_dir)
        return Server(target, address, [self.spawn(path, *words, listens=address, env=env)])


def accepts(address: Address) -> bool:
    try:
        connect(address).close()
    except OSError:
        return False
    return True


def _words(flags: Sequence[object]) -> list[str]:
    return [str(flag) for flag in flags]


def _value(words: list[str], flag: str) -> str | None:
    return words[words.index(flag) + 1] if flag in words else None


def _with_user(words: list[str]) -> list[str]:
    return [*words, "-u", "root"] if os.geteuid() == 0 and "-u" not in words else words


def _crashed(process: Process) -> bool:
    faults = (-signal.SIGABRT, -signal.SIGSEGV, -signal.SIGBUS, -signal.SIGILL)
    return process.child.poll() in faults or "panicked at" in process.output()


def _stop(process: Process) -> None:
    # memcached takes up to a second to notice SIGTERM, and has no children to take along.
    if process.argv[0] != program("memcached"):
        process.signal(signal.SIGTERM)
        try:
            process.wait(5)
        except subprocess.TimeoutExpired:
            print(f"{process.argv[0]} ignored SIGTERM")
    process.kill()
