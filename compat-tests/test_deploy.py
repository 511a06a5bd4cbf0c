"""The command lines in deploy/ start the programs, each in a network namespace of its own."""

import os
import re
import shlex
import signal
import socket
from pathlib import Path

import pytest
import yaml

from harness import REPOSITORY, program, run

DEPLOY = REPOSITORY / "deploy"


def unit(name):
    text = (DEPLOY / "systemd" / name).read_text()
    words = re.search("^ExecStart=(.*)", text, re.M)[1].split()
    words = words[1:] if words[0].startswith("@") else [Path(words[0]).name, *words[1:]]
    return [word.replace("/etc/mica", str(DEPLOY / "debian")) for word in words]


def compose(service):
    services = yaml.safe_load((DEPLOY / "container/compose.yaml").read_text())["services"]
    return shlex.split(services[service]["command"])


def manifest(file):
    return next(yaml.safe_load_all((DEPLOY / "kubernetes" / file).read_text()))


def pod(file):
    return manifest(file)["spec"]["template"]["spec"]["containers"][0]["args"]


COMMANDS = {
    "mica.service": unit("mica.service"),
    "mica-memcached.service": [*unit("mica-memcached.service"), "-P", "pid"],
    "mica-proxy.service": unit("mica-proxy.service"),
    "compose server": compose("micad"),
    "compose proxy": compose("proxy"),
    "container flags": ["-m 128"],
    "pod server": pod("base/server.yaml"),
    "pod proxy": [word.replace("/etc/mica/pool/servers", "base") for word in pod("base/proxy.yaml")],
    "pod proxy of DPDK nodes": [
        word.replace("/etc/mica/pool/servers", "dpdk") for word in pod("base/proxy.yaml")
    ],
}


@pytest.mark.parametrize("name", COMMANDS)
def test_it_starts_reports_readiness_and_stops_cleanly(lab, tmp_path, name):
    for link, target in {"micad": "micad", "memcached": "micad", "mica-proxy": "mica-proxy"}.items():
        (tmp_path / link).symlink_to(program(target))
    for overlay in ("base", "dpdk"):
        (tmp_path / overlay).write_text(manifest(f"{overlay}/servers.yaml")["data"]["servers"])
    notify = tmp_path / "notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(notify))
        manager.settimeout(20)
        # Staying root keeps the private test folder within reach.
        words = [*COMMANDS[name], "-u", "root"]
        process = lab.spawn(
            *("unshare", "--map-root-user", "--net", "--wd", tmp_path),
            *("sh", "-c", 'ip link set lo up && exec "$@"', "sh", DEPLOY / "container/entrypoint", *words),
            env={"NOTIFY_SOCKET": str(notify), "PATH": f"{tmp_path}:{os.environ['PATH']}:/sbin"},
        )
        assert manager.recv(100).decode() == f"READY=1\nMAINPID={process.pid}"
        assert "has no effect" not in process.output()
        process.signal(signal.SIGTERM)
        assert manager.recv(100) == b"STOPPING=1"
        assert process.wait() == 0


@pytest.mark.targets("micad")
def test_the_dpdk_pods_flags_are_understood():
    # -i stops before anything is opened.
    words = [word.replace("$(ORDINAL)", "10") for word in pod("dpdk/server.yaml")]
    assert "licensed" in run(program(words[0]), *words[1:], "-i")


@pytest.mark.targets("proxy")
def test_the_proxies_know_every_pod_by_its_stable_name():
    nodes, servers = manifest("base/server.yaml"), manifest("base/servers.yaml")
    name, service = nodes["metadata"]["name"], nodes["spec"]["serviceName"]
    pods = [f"{name}-{ordinal}.{service}:11211" for ordinal in range(nodes["spec"]["replicas"])]
    assert servers["data"]["servers"].split() == pods

    proxy = manifest("base/proxy.yaml")["spec"]["template"]["spec"]
    (volume,), (mount,) = proxy["volumes"], proxy["containers"][0]["volumeMounts"]
    assert (volume["configMap"]["name"], volume["name"]) == (servers["metadata"]["name"], mount["name"])
    assert f"{mount['mountPath']}/servers" in pod("base/proxy.yaml")
