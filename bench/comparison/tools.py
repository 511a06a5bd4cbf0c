"""Installs and builds the programs that are compared, and says what they are."""

import os
import re
import shutil
import subprocess
import tomllib
from collections.abc import Collection
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SEGCACHE = ROOT / "bench/segcache"
PACKAGES = {
    "proxy": ["nutcracker"],
    "dpdk": ["dpdk", "dpdk-dev", "libdpdk-dev", "libclang-dev", "pkg-config"],
}
NO_SERVICES = Path("/usr/sbin/policy-rc.d")


class Failure(Exception):
    """Why a measurement cannot be made or trusted."""


class Tools:
    def __init__(self, bin_dir: Path | None, memcached: str, released: Path | None) -> None:
        self.prebuilt = bin_dir is not None
        self.bin_dir = bin_dir.resolve() if bin_dir else ROOT / "target/release"
        # Apart, so that every other figure is from the default build.
        self.dpdk_bin_dir = self.bin_dir if bin_dir else ROOT / "target/dpdk/release"
        self.segcache = ROOT / "target/segcache/release/segcache-peer"
        self.memcached = memcached
        self.released = released and released.resolve()

    def prepare(self, sections: Collection[str]) -> None:
        packages = [package for section in sections for package in PACKAGES.get(section, [])]
        _install(packages if shutil.which(self.memcached) else [*packages, "memcached"])
        if "engine" in sections:
            _build(SEGCACHE, self.segcache.parent)
        if not self.prebuilt:
            _build(ROOT, self.bin_dir, "--package", "mica-cache", "--package", "mica-proxy")
            if "dpdk" in sections:
                _build(ROOT, self.dpdk_bin_dir, "--features", "dpdk")

    def version(self, program: str) -> str:
        if program == "mica":
            commit = _output("git", "-C", ROOT, "rev-parse", "--short", "HEAD")
            return _output(self.bin_dir / "mica", "--version") + (f" ({commit})" if commit else "")
        if program == "released" and self.released:
            return f"the released {_output(self.released / 'mica', '--version')}"
        if program == "memcached":
            return _output(self.memcached, "-V")
        if program == "segcache":
            manifest = tomllib.loads((SEGCACHE / "Cargo.toml").read_text())
            return f"segcache {manifest['dependencies']['segcache']['version'].lstrip('=')}"
        name = {"nutcracker": "twemproxy", "dpdk": "DPDK"}[program]
        return f"{name} {re.split('[-+]', _output('dpkg-query', '-Wf', '${Version}', program))[0]}"


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    system = os.uname()
    gibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    processors = f"{len(os.sched_getaffinity(0))} CPUs of {model[1] if model else system.machine}"
    return f"{processors}, {gibibytes:.0f} GiB, Linux {'.'.join(re.findall(r'[0-9]+', system.release)[:2])}"


def _install(packages: list[str]) -> None:
    if packages and not shutil.which("dpkg-query"):
        raise Failure(f"this is not Debian, and these packages are needed: {' '.join(packages)}")
    missing = [
        name for name in packages if _output("dpkg-query", "-Wf", "${db:Status-Status}", name) != "installed"
    ]
    if not missing:
        return
    root = [] if os.geteuid() == 0 else ["sudo"]
    apt = [*root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
    # Debian would start memcached and nutcracker as services.
    forbid_services = not NO_SERVICES.exists()
    try:
        if forbid_services:
            _check(
                *root, "sh", "-c", f"printf '#!/bin/sh\\nexit 101\\n' >{NO_SERVICES}; chmod +x {NO_SERVICES}"
            )
        _check(*apt, "update")
        _check(*apt, "install", "--no-install-recommends", *missing)
    finally:
        if forbid_services:
            _check(*root, "rm", "-f", NO_SERVICES)


def _build(package: Path, bin_dir: Path, *flags: str) -> None:
    places = ["--manifest-path", package / "Cargo.toml", "--target-dir", bin_dir.parent]
    _check("cargo", "build", "--release", "--locked", *places, *flags)


def _check(*argv: object) -> None:
    words = [str(word) for word in argv]
    if not shutil.which(words[0]) or subprocess.run(words).returncode:
        raise Failure(f"this failed: {' '.join(words)}")


def _output(*argv: object) -> str:
    words = [str(word) for word in argv]
    return (
        subprocess.run(words, capture_output=True, text=True).stdout.strip() if shutil.which(words[0]) else ""
    )
