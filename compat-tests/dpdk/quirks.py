"""Nodes whose virtual device has a real driver's habits and faults, from quirks.c."""

import os
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from harness import run

from .rig import TAP_DEVICE, Node, Rig


def build(directory: Path) -> Path:
    library = directory / "quirks.so"
    flags = run("pkg-config", "--cflags", "--libs", "libdpdk").split()
    run("cc", "-shared", "-fPIC", "-Wall", "-Werror", "-o", library, Path(__file__).with_suffix(".c"), *flags)
    return library


@dataclass
class Quirks:
    rig: Rig
    library: Path

    def micad(
        self, *quirks: str, device: str = TAP_DEVICE, cores: int = 1, flags: tuple[object, ...] = ()
    ) -> Node:
        os.mkfifo(self._faults)
        settings = {"QUIRKS": ",".join(quirks), "QUIRKS_FAULTS": str(self._faults)}
        with mock.patch.dict(os.environ, settings, LD_PRELOAD=str(self.library)):
            return self.rig.micad(device, cores=cores, flags=flags)

    def inject(self, fault: str) -> None:
        self._faults.write_text(f"{fault}\n")

    @property
    def _faults(self) -> Path:
        return self.rig.lab.directory / "faults"


def said(node: Node) -> list[str]:
    """What the device has said of the node's calls, in order."""
    lines = node.process.output().splitlines()
    return [line.removeprefix("quirks: ") for line in lines if line.startswith("quirks: ")]
