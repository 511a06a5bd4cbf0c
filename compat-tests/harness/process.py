"""Child processes, what they consume, and ports for them to listen on."""

import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

# Below the kernel's ephemeral range, so no outgoing connection can take a port once it is chosen.
PORTS = range(12_000, 32_000)

_reservations: list[socket.socket] = []


class Process:
    """A running program whose stdout and stderr go to one file."""

    def __init__(self, argv: Sequence[object], log: Path, env: Mapping[str, str] | None = None) -> None:
        self.argv = [str(word) for word in argv]
        self.log = log
        with log.open("ab") as file:
            self.child = subprocess.Popen(
                self.argv,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env={**os.environ, **(env or {})},
            )
        self.pid = self.child.pid

    def running(self) -> bool:
        return self.child.poll() is None

    def output(self) -> str:
        return self.log.read_bytes().decode(errors="replace")

    def signal(self, number: int) -> None:
        self.child.send_signal(number)

    def pause(self) -> None:
        """Returns once SIGSTOP has stopped every thread."""
        self.signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.pid, os.WSTOPPED)

    def wait(self, timeout_seconds: float = 20) -> int:
        return self.child.wait(timeout_seconds)

    def kill(self) -> None:
        self.child.kill()
        self.child.wait()

    def status(self, field: str) -> list[str]:
        """The words of one line of /proc/PID/status."""
        return process_status(self.pid, field)

    def resident_mib(self) -> float:
        return int(self.status("VmRSS")[0]) / 1024

    def peak_resident_mib(self) -> float:
        return int(self.status("VmHWM")[0]) / 1024

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, which other load on the machine does not inflate."""
        process_cpu_clock = (~self.pid << 3) | 2  # As clock_getcpuclockid(3) computes it.
        return time.clock_gettime(process_cpu_clock)


def process_status(pid: int, field: str) -> list[str]:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return dict(line.split(":", 1) for line in lines)[field].split()


def run(*argv: object, env: Mapping[str, str] | None = None, cwd: Path | None = None, status: int = 0) -> str:
    """Runs a program to its end, requires the exit status, and returns its stdout and stderr."""
    done = subprocess.run(
        [str(word) for word in argv],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env={**os.environ, **(env or {})},
        cwd=cwd,
        timeout=100,
    )
    output = done.stdout.decode(errors="replace")
    assert done.returncode == status, f"{done.args} exited with {done.returncode}:\n{output}"
    return output


def wait_until(condition: Callable[[], T | None], what: str, timeout_seconds: float = 20) -> T:
    """Polls until `condition` returns something true, and returns that."""
    deadline = time.monotonic() + timeout_seconds
    pause_seconds = 0.002
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(pause_seconds)
        pause_seconds = min(2 * pause_seconds, 0.05)
    return result


def free_ports(count: int = 1) -> int:
    """The first of `count` consecutive ports, free for TCP and UDP, that no other test run will pick."""
    while True:
        first = random.SystemRandom().choice(PORTS)
        if all(_reserve(port) for port in range(first, first + count)):
            return first


def release_ports() -> None:
    while _reservations:
        _reservations.pop().close()


def _reserve(port: int) -> bool:
    # An abstract socket's name is a lock that vanishes with its process.
    lock = socket.socket(socket.AF_UNIX)
    _reservations.append(lock)
    try:
        lock.bind(f"\0mica-compat-port-{port}")
        for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM):
            with socket.socket(socket.AF_INET, kind) as probe:
                probe.bind(("127.0.0.1", port))
    except OSError:
        return False
    return True
