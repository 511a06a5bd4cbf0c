"""A start that cannot work says what to do, and a stop leaves nothing behind."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from harness import program, wait_until
from harness.udp import Udp

from .frames import NODE_IP
from .rig import NATIVE_PORT, STOCK_PORT, TAP_DEVICE, eal, make_veth

NULL = "net_null0,no-rx=1"


def refusal(arguments, *flags, cores=1, prefix=()):
    dpdk = ("--dpdk", arguments, "--dpdk-ip", f"{NODE_IP}/24", "--native-port", NATIVE_PORT)
    argv = [*prefix, program("micad"), "-u", "root", "-t", cores, *dpdk, *flags]
    done = subprocess.run([str(word) for word in argv], capture_output=True, text=True, timeout=60)
    assert done.returncode > 0 and "panicked" not in done.stderr, done.stderr
    return done.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "arguments, flags, cores, advice",
    [
        (eal(), (), 1, "dpdk-devbind.py --bind vfio-pci"),
        (eal(NULL), (), 2, "list more with -l"),
        (eal(NULL, cores=127), (), 2, "128 lcore ids"),
        (eal(NULL) + " --no-such-option", (), 1, "refused the arguments"),
        (eal(NULL) + " stray", (), 1, "`stray` in --dpdk"),
        (eal(NULL) + " '", (), 1, "stray quote"),
        (eal(NULL).replace("-m 256", "-m 8"), (), 1, "raise -m"),
        (eal(TAP_DEVICE), ("--dpdk-mtu", 9000), 1, "an MTU of 9000"),
        (eal(NULL, cores=2), ("--dpdk-require-steering",), 2, "refused an rte_flow rule"),
        (eal("net_memif0,role=client,socket=absent"), (), 1, "needs its server"),
    ],
    ids=lambda value: re.sub(r".*--no-telemetry", "", str(value)),
)
def test_the_error_says_what_to_do(arguments, flags, cores, advice):
    assert advice in refusal(arguments, *flags, cores=cores)


def test_fewer_queues_than_cores_is_refused():
    arguments = eal(f"net_af_packet0,iface={make_veth()},qpairs=1", cores=2)
    assert "fewer queues (1) than there are cores (2)" in refusal(arguments, cores=2)


def test_missing_huge_pages_are_named():
    # Any that this machine has are hidden from the one process.
    hide = ("unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /sys/kernel/mm && exec "$@"', "sh")
    arguments = eal(NULL).replace("--no-huge -m 256 --no-shconf", "--in-memory")
    assert "vm.nr_hugepages" in refusal(arguments, prefix=hide)


def test_each_core_is_pinned_and_no_other_thread_is(rig):
    node = rig.micad(NULL, cores=2)
    cpus = re.search(r"polls on CPU ([\d,]+)", node.process.output())[1].split(",")
    allowed = {}
    for task in Path(f"/proc/{node.process.pid}/task").iterdir():
        status = dict(line.split(":\t", 1) for line in (task / "status").read_text().splitlines())
        allowed[status["Name"]] = status["Cpus_allowed_list"]

    assert [allowed[f"core {core}"] for core in (0, 1)] == cpus
    ours = re.search(r"Cpus_allowed_list:\t(.*)", Path("/proc/self/status").read_text())[1]
    assert allowed["micad"] == allowed["dpdk-control"] == ours


@pytest.mark.parametrize("is_listed", [False, True])
def test_a_core_polls_on_the_cpu_that_is_allowed_or_listed(rig, is_listed):
    cpu = max(os.sched_getaffinity(0))
    prefix, listed = ((), f"-l {cpu}") if is_listed else (("taskset", "-c", cpu), "")
    dpdk = ("--dpdk", eal(NULL).replace(re.match(r"--lcores \S+", eal())[0], listed))
    flags = ("-u", "root", "-t", 1, "-U", STOCK_PORT, "--dpdk-ip", f"{NODE_IP}/24")
    process = rig.lab.spawn(*prefix, program("micad"), *flags, *dpdk)
    wait_until(lambda: "is serving" in process.output(), "it serves")
    assert f"polls on CPU {cpu};" in process.output()


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_closes_the_ports(rig, number):
    node = rig.micad_on_tap(cores=2)
    buffers = node.metric("mica_dpdk_buffers")

    node.process.signal(number)
    assert node.process.wait() == 0
    assert f"DPDK stopped, with {buffers} of {buffers} buffers back" in node.process.output()


def test_it_serves_and_stops_without_privileges(rig):
    node = rig.micad_on_tap(flags=("-u", "nobody"))
    assert node.process.status("Uid")[0] != "0"
    assert Udp((NODE_IP, STOCK_PORT)).ask(b"mn\r\n") == b"MN\r\n"

    node.process.signal(signal.SIGTERM)
    assert node.process.wait() == 0
    assert "DPDK stopped" in node.process.output()
