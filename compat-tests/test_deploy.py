"""The command lines in deploy/ start the programs, each in a network namespace of its own."""

import os
import re
import shlex
import signal
import socket
from contextlib import contextmanager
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
SERVERS = ["mica.service", "mica-memcached.service", "compose server", "pod server"]


@contextmanager
def serving(lab, folder, name):
    """Starts a command line, waits for its readiness, and at the end for its clean stop."""
    notify = folder / "notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(notify))
        manager.settimeout(20)
        words = [re.sub(r"^/(var/lib|run)/mica.*/", "", word) for word in COMMANDS[name]]
        # Staying root keeps the private test folder within reach.
        process = lab.spawn(
            *("unshare", "--map-root-user", "--net", "--wd", folder),
            *("sh", "-c", 'ip link set lo up && exec "$@"', "sh", DEPLOY / "container/entrypoint"),
            *(*words, "-u", "root"),
            env={"NOTIFY_SOCKET": str(notify), "PATH": f"{folder}:{os.environ['PATH']}:/sbin"},
        )
        assert manager.recv(100).decode() == f"READY=1\nMAINPID={process.pid}"
        yield process
        process.signal(signal.SIGTERM)
        assert manager.recv(100) == b"STOPPING=1"
        assert process.wait() == 0
    notify.unlink()


def first_line(process, host, port, request):
    """Of the answer to a request made inside the process's network."""
    script = f'exec 3<>/dev/tcp/{host}/{port} && printf "$0" >&3 && head -n 1 <&3'
    inside = ("nsenter", "--target", process.pid, "--user", "--preserve-credentials", "--net")
    return run(*inside, "bash", "-c", script, request).strip()


@pytest.fixture
def folder(tmp_path):
    for link, target in {"micad": "micad", "memcached": "micad", "mica-proxy": "mica-proxy"}.items():
        (tmp_path / link).symlink_to(program(target))
    for overlay in ("base", "dpdk"):
        (tmp_path / overlay).write_text(manifest(f"{overlay}/servers.yaml")["data"]["servers"])
    return tmp_path


@pytest.mark.parametrize("name", COMMANDS)
def test_it_starts_reports_readiness_and_stops_cleanly(lab, folder, name):
    with serving(lab, folder, name) as process:
        assert "has no effect" not in process.output()


@pytest.mark.parametrize("name", SERVERS)
def test_a_server_keeps_its_cache_across_a_restart(lab, folder, name):
    with serving(lab, folder, name) as process:
        assert first_line(process, "127.0.0.1", 11211, r"set k 7 0 1\r\nv\r\n") == "STORED"
    with serving(lab, folder, name) as process:
        assert first_line(process, "127.0.0.1", 11211, r"get k\r\n") == "VALUE k 7 1"


@pytest.mark.parametrize("name", ["pod server", "pod proxy"])
def test_a_pod_answers_probes_of_either_family(lab, folder, name):
    with serving(lab, folder, name) as process:
        for host in ("127.0.0.1", "::1"):
            assert first_line(process, host, 9150, r"GET /readyz HTTP/1.1\r\n\r\n") == "HTTP/1.1 200 OK"


@pytest.mark.targets("micad")
def test_a_pods_cache_is_on_its_claim():
    nodes = manifest("base/server.yaml")["spec"]
    (claim,), (mount,) = (
        nodes["volumeClaimTemplates"],
        nodes["template"]["spec"]["containers"][0]["volumeMounts"],
    )
    assert mount["name"] == claim["metadata"]["name"]
    for file in ("base/server.yaml", "dpdk/server.yaml"):
        assert any(word.endswith(f"{mount['mountPath']}/cache") for word in pod(file))


@pytest.mark.targets("micad")
def test_the_dpdk_pod_has_two_hyperthreads_for_each_core():
    container = manifest("dpdk/server.yaml")["spec"]["template"]["spec"]["containers"][0]
    assert f"--threads={int(container['resources']['limits']['cpu']) // 2}" in container["args"]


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
