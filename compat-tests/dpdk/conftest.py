"""Every test runs in a network namespace of its own, which holds only the devices that it makes."""

import ctypes
import os
from collections.abc import Iterator
from pathlib import Path

import pytest

from harness import Lab, run

from .frames import Wire
from .quirks import Quirks, build
from .rig import TAP, Rig

CLONE_NEWNET = 0x40000000


@pytest.fixture(autouse=True)
def namespace() -> None:
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        pytest.exit(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}", 1)
    run("ip", "link", "set", "lo", "up")
    # The kernel's own IPv6 chatter would show in the counts of dropped frames.
    if (switch := Path("/proc/sys/net/ipv6/conf/default/disable_ipv6")).exists():
        switch.write_text("1")


@pytest.fixture
def rig(namespace: None, tmp_path: Path) -> Iterator[Rig]:
    lab = Lab(tmp_path)
    yield Rig(lab)
    lab.close()


@pytest.fixture
def wire(namespace: None) -> Iterator[Wire]:
    """Raw frames to and from the tap device. It hears them from the moment that the device exists."""
    wire = Wire(TAP)
    yield wire
    wire.socket.close()


@pytest.fixture(scope="session")
def quirks_library(tmp_path_factory: pytest.TempPathFactory) -> Path:
    return build(tmp_path_factory.mktemp("quirks"))


@pytest.fixture
def quirks(rig: Rig, quirks_library: Path) -> Quirks:
    return Quirks(rig, quirks_library)
