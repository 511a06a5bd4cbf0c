"""The native protocol over DPDK's memif, beside testpmd bouncing packets that it never reads."""

import os
import re
import time
from collections.abc import Sequence
from pathlib import Path

from .page import Section, table, versus
from .rig import Failure, Process, Rig, rate

PACKET_BYTES = 96
# Bursts of 32 that testpmd keeps in flight: enough that neither end waits for the other.
BURSTS = 16
PROMPT = "testpmd> "
NATIVE_PORT = 11211
SERVER_IP, CLIENT_IP = "192.0.2.1", "192.0.2.2"
# Each end gets an empty network namespace. They meet at memif's socket file.
ISOLATED = ["unshare", "--net", *([] if os.geteuid() == 0 else ["--map-root-user"])]


def memif(rig: Rig) -> Section:
    """the native protocol over DPDK"""
    rig.peers.append("dpdk")
    rates = rig.alternate({"mica": _mica, "testpmd": _testpmd}, lambda side: side(rig))
    row = ["8 + 8 bytes, 95% gets, one request a packet", *versus(rates["mica"], rates["testpmd"])]
    return Section(table(["Load", "mica", "testpmd", "Ratio"], [row]))


def _mica(rig: Rig) -> float:
    link, programs = _fresh_link(rig), rig.tools.dpdk_bin_dir

    def dpdk(cpus: Sequence[int], role: str, address: str) -> list[str]:
        return ["--dpdk", " ".join(["-l", str(cpus[0]), *_eal(link, role)]), "--dpdk-ip", f"{address}/24"]

    with rig.scope():
        flags = ["-u", "root", "-p", 0, "-t", 1, "-m", 1024, "--native-port", NATIVE_PORT]
        flags += dpdk(rig.server_cpu, "server", SERVER_IP)
        server = rig.spawn(*ISOLATED, programs / "micad", *flags, cpus=rig.server_cpu)
        server.wait_until(link.exists, "micad opens its memif socket")
        load = ["--keys", rig.sized(2_000_000), "--key-bytes", 8, "--value-bytes", 8, "--get-percent", 95]
        load += ["--one-per-packet", "--depth", 32 * BURSTS, "--seconds", rig.seconds]
        client = [programs / "mica", "bench", "native", "--json", "--server", f"{SERVER_IP}:{NATIVE_PORT}"]
        return rate(rig.report(*ISOLATED, *client, *load, *dpdk(rig.client_cpu, "client", CLIENT_IP)))


def _testpmd(rig: Rig) -> float:
    link = _fresh_link(rig)

    def start(cpus: Sequence[int], role: str) -> Process:
        # The prompt's thread sleeps, so it shares the forwarding thread's CPU.
        eal = [f"--lcores=(0,1)@{cpus[0]}", *_eal(link, role)]
        own = ["-i", "--forward-mode=macswap", f"--txpkts={PACKET_BYTES}", "--total-num-mbufs=16384"]
        process = rig.spawn(*ISOLATED, "stdbuf", "-oL", "dpdk-testpmd", *eal, "--", *own, cpus=cpus)
        process.wait_until(lambda: PROMPT in process.output(), "testpmd starts")
        return process

    with rig.scope():
        server = start(rig.server_cpu, "server")
        client = start(rig.client_cpu, "client")
        for end in server, client:
            end.wait_until(lambda: "Link status: up" in _say(end, "show port info 0"), "the link is up")  # noqa: B023
        _say(server, "start")
        _say(client, f"start tx_first {BURSTS}")
        _say(client, "show port stats 0")
        time.sleep(rig.seconds)
        answer = _say(client, "show port stats 0")
    if not (packets := re.search(r"Rx-pps:\s*([1-9]\d*)", answer)):
        raise Failure(f"testpmd moved no packets:\n{answer}")
    return float(packets[1])


def _say(testpmd: Process, command: str) -> str:
    """Types a command, and returns the answer."""
    start = len(testpmd.output())
    assert testpmd.child.stdin
    testpmd.child.stdin.write(f"{command}\n".encode())
    testpmd.child.stdin.flush()
    testpmd.wait_until(lambda: PROMPT in testpmd.output()[start:], f"testpmd answers {command!r}")
    return testpmd.output()[start:]


def _fresh_link(rig: Rig) -> Path:
    link = rig.directory / "memif.sock"
    link.unlink(missing_ok=True)
    return link


def _eal(link: Path, role: str) -> list[str]:
    device = f"--vdev=net_memif0,role={role},socket={link},socket-abstract=no"
    return ["--no-pci", "--no-huge", "-m", "256", "--no-shconf", "--no-telemetry", device]
