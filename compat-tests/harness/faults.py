"""Disks that are small, and system calls that fail, stall or kill."""

import os
from pathlib import Path

from .connection import Address
from .process import Process, wait_until
from .servers import Lab


def traced(
    lab: Lab, injection: str, *argv: object, listens: Address | None = None, only: Path | None = None
) -> Process:
    """Runs a program under strace's `inject`, for calls on the file `only` if that is given.

    The process that is returned is the program's own. Each of its threads counts calls for itself.
    """
    words = ["-D", "-f", "-qq", "-o", os.devnull, "-e", f"trace={injection.split(':')[0]}"]
    # The filter spares other calls a stop, but lets no signal be injected.
    words += [] if "signal=" in injection else ["--seccomp-bpf"]
    words += ["-P", str(only)] if only else []
    return lab.spawn("strace", *words, "-e", f"inject={injection}", *argv, listens=listens)


def small_disk(lab: Lab, directory: Path, size: str) -> Path:
    """A directory that holds no more than `size`, for as long as the lab lasts."""
    directory.mkdir()
    mount = f"mount -t tmpfs -o size={size} none {directory} && echo mounted && exec sleep 100"
    holder = lab.spawn("unshare", "--map-root-user", "--mount", "sh", "-c", mount)
    wait_until(lambda: "mounted" in holder.output(), "the disk is mounted")
    return Path(f"/proc/{holder.pid}/root{directory}")
