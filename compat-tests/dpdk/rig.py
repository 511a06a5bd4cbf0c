"""Starts the programs on DPDK's virtual devices, and reads their metrics."""

import os
import re
import urllib.error
import urllib.request
from dataclasses import dataclass

from harness import Lab, Process, Server, free_ports, program, run, wait_until

from .frames import KERNEL_IP, NODE_IP, NODE_MAC

TAP = "mica0"
TAP_DEVICE = f"net_tap0,iface={TAP},mac={NODE_MAC.hex(':')}"
NATIVE_PORT = 7000
STOCK_PORT = 11211
NODE = f"{NODE_IP}:{NATIVE_PORT}"


def eal(*devices: str, cores: int = 1, first_cpu: int = 0) -> str:
    """EAL arguments that need no huge pages and touch no NIC."""
    cpus = sorted(os.sched_getaffinity(0))
    lcores = ",".join(f"{core}@{cpus[(first_cpu + core) % len(cpus)]}" for core in range(cores))
    vdevs = " ".join(f"--vdev={device}" for device in devices)
    return f"--lcores {lcores} --no-pci --no-huge -m 256 --no-shconf --no-telemetry {vdevs}"


@dataclass
class Node:
    """A micad or a proxy. `server` is its kernel side."""

    server: Server
    metrics_port: int

    @property
    def process(self) -> Process:
        return self.server.process

    def metric(self, name: str, **labels: object) -> int:
        """The sum of the series that have these labels. There must be one."""
        with urllib.request.urlopen(f"http://127.0.0.1:{self.metrics_port}/metrics", timeout=20) as reply:
            series = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", reply.read().decode(), re.MULTILINE)
        wanted = [f'{label}="{value}"' for label, value in labels.items()]
        values = [float(value) for found, value in series if all(label in found for label in wanted)]
        assert values, f"no series {name} {labels}"
        return int(sum(values))

    def is_ready(self) -> bool:
        try:
            urllib.request.urlopen(f"http://127.0.0.1:{self.metrics_port}/readyz", timeout=20).close()
        except urllib.error.HTTPError:
            return False
        return True

    def dropped(self, reason: str) -> int:
        return self.metric("mica_dropped_packets_total", layer="dpdk", reason=reason)

    def wait_for_link(self, up: bool) -> None:
        wait_until(lambda: self.metric("mica_dpdk_link_up") == up, f"the link's state is {up}")


@dataclass
class Rig:
    lab: Lab

    def micad(self, *devices: str, cores: int = 1, flags: tuple[object, ...] = ()) -> Node:
        dpdk = ("--dpdk", eal(*devices, cores=cores), "--dpdk-ip", f"{NODE_IP}/24")
        ports = ("--native-port", NATIVE_PORT, "-U", STOCK_PORT)
        metrics = free_ports()
        server = self.lab.micad("-t", cores, *dpdk, *ports, "--metrics", f"127.0.0.1:{metrics}", *flags)
        return _ready(Node(server, metrics))

    def micad_on_tap(self, cores: int = 1, flags: tuple[object, ...] = ()) -> Node:
        node = self.micad(TAP_DEVICE, cores=cores, flags=flags)
        join(TAP)
        return node

    def proxy(self, member: str, *flags: object, node_timeout_seconds: int = 30) -> Node:
        """It is patient, since on a busy machine a node that is only slow would count as down."""
        flags = ("--node-timeout", node_timeout_seconds, *flags)
        metrics = free_ports()
        server = self.lab.proxy([], "--server", member, "--metrics", f"127.0.0.1:{metrics}", *flags)
        return _ready(Node(server, metrics))

    def memif(self, role: str, *options: str) -> str:
        socket = self.lab.directory / "memif"
        return ",".join(["net_memif0", f"role={role}", f"socket={socket}", "socket-abstract=no", *options])


def join(interface: str, ip: str = KERNEL_IP) -> None:
    """Puts the kernel on the LAN."""
    run("ip", "address", "add", f"{ip}/24", "dev", interface)
    run("ip", "link", "set", interface, "up")


def make_veth(queues: int = 1, mtu_bytes: int = 1500) -> str:
    """A cable from the kernel to the interface that it returns."""
    shape = ("numrxqueues", queues, "numtxqueues", queues, "mtu", mtu_bytes)
    mac = NODE_MAC.hex(":")
    run("ip", "link", "add", "node0", "address", mac, *shape, "type", "veth", "peer", "host0", *shape)
    # veth would pass packets on with their checksums unfinished, and runs of them uncut.
    run("ethtool", "-K", "host0", "tx", "off")
    run("ip", "link", "set", "node0", "up")
    join("host0")
    return "node0"


def bench(*flags: object) -> list[object]:
    """The command line of a small native load, which fails on any wrong value."""
    return [program("mica"), "--server", NODE, "bench", "native", "--keys", 2000, "--json", *flags]


def _ready(node: Node) -> Node:
    def answers() -> bool:
        assert node.process.running(), node.process.output()
        try:
            return node.metric("mica_build_info") == 1
        except OSError:
            return False

    wait_until(answers, "the metrics are served")
    return node
