"""Where the programs under test, the reference server and the installed clients are."""

import functools
import os
import subprocess
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
CLIENTS = REPOSITORY / "compat-tests/clients"
TOOLS = REPOSITORY / "target/compat"

# The memcached whose behaviour mica follows.
FOLLOWED_VERSION = (1, 6, 45)


def program(name: str, bin_dir: Path | None = None) -> str:
    """The path of `micad`, `mica-proxy`, `mica` or `memcached`."""
    if name == "memcached":
        return os.environ.get("MEMCACHED", "/usr/bin/memcached")
    return str(Path(bin_dir or os.environ.get("MICA_BIN_DIR", REPOSITORY / "target/release")) / name)


@functools.cache
def reference_is_current() -> bool:
    """Whether the reference memcached is as new as the one that mica follows."""
    version = subprocess.check_output([program("memcached"), "-V"], text=True).split()[1]
    return tuple(map(int, version.split("."))) >= FOLLOWED_VERSION
