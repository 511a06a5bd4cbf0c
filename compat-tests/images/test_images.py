"""Both images stand in for memcached's, and the one with DPDK has the drivers."""

import io
import json
import re
import shlex

import pytest
import yaml

from harness import REPOSITORY, binary
from harness.binary import Opcode, Status

from .containers import Host

STORE, GET, VALUE = b"set k 0 0 1\r\nv\r\n", b"get k\r\n", b"VALUE k 0 1\r\nv\r\nEND\r\n"

only_plain = pytest.mark.parametrize("host", ["mica"], indirect=True)
only_dpdk = pytest.mark.parametrize("host", ["mica-dpdk"], indirect=True)


@pytest.fixture(params=["mica", "mica-dpdk"])
def host(request, lab):
    host = Host(request.param, lab)
    yield host
    host.close()


@pytest.mark.parametrize(
    "command",
    [
        [],
        ["-I", "1M"],
        ["memcached", "--memory-limit=64", "--conn-limit=1024"],
        ["-m 256", "--extended=modern,track_sizes", "-I 5m", "-c 4096", "-v", "-u 11211"],
        ["docker-entrypoint.sh", "-m", "64"],
    ],
    ids=" ".join,
)
def test_it_serves_every_interface_as_user_11211_and_stops_cleanly(host, command):
    container = host.start(*command)
    assert "tcp:0.0.0.0:11211" in container.log()
    assert b"Uid:\t11211\t11211" in container.execute("cat", "/proc/1/status")
    container.execute("sh", "-c", "! touch /home/memcache/file /tmp/file")
    assert container.ask(STORE + GET) == b"STORED\r\n" + VALUE
    assert container.stop() == 0


@pytest.mark.parametrize(
    "check",
    [
        "echo stats | nc 127.0.0.1 11211",
        "echo version | nc -w 1 localhost 11211 | grep -q VERSION",
        "nc -z localhost 11211",
        "timeout 5 bash -c '</dev/tcp/127.0.0.1/11211'",
        "pidof memcached",
    ],
)
@only_plain
def test_a_health_check_passes_only_while_it_serves(host, check):
    host.start().execute("sh", "-c", check)
    host.start("micad", "-p", "11311").execute("sh", "-c", f"! ({check})")


def test_an_account_written_to_the_users_home_can_log_in(host):
    script = """echo 'mech_list: plain' >$SASL_CONF_PATH
        echo "app@$(uname -n):secret" >$MEMCACHED_SASL_PWDB
        exec memcached -S"""
    files = (
        "SASL_CONF_PATH=/home/memcache/sasl.conf",
        "MEMCACHED_SASL_PWDB=/home/memcache/users",
    )
    container = host.start("sh", "-euc", script, writable=True, env=files)

    for password, status in ((b"secret", Status.OK), (b"wrong", Status.AUTH_ERROR)):
        reply = container.ask(binary.request(Opcode.SASL_AUTH, b"PLAIN", b"\0app\0" + password))
        assert binary.read_response(io.BytesIO(reply).read).status == status


def test_cyrus_offers_its_mechanisms(host):
    reply = host.start("-S").ask(binary.request(Opcode.SASL_LIST))
    assert {b"PLAIN", b"CRAM-MD5"} <= set(binary.read_response(io.BytesIO(reply).read).value.split())


@only_plain
def test_the_compose_files_server_keeps_its_cache_in_a_new_container(host):
    services = yaml.safe_load((REPOSITORY / "deploy/container/compose.yaml").read_text())["services"]
    command = shlex.split(services["micad"]["command"])
    first = host.start(*command, volumes=services["micad"]["volumes"])
    assert first.ask(STORE) == b"STORED\r\n"
    assert first.stop() == 0
    assert host.start(*command, volumes=services["micad"]["volumes"]).ask(GET) == VALUE


def test_the_proxy_is_in_it(host):
    assert host.start("mica-proxy", "--server", "127.0.0.1:7000").ask(b"mn\r\n") == b"MN\r\n"


def test_the_licences_come_along(host):
    assert b"rustls" in host.start().execute("cat", "/usr/local/share/doc/mica/third-party-licenses")


@only_dpdk
def test_it_has_the_drivers_of_common_nics(host):
    files = host.start().execute("sh", "-c", "ls /usr/lib/*/dpdk/pmds-*/").decode()
    drivers = set(re.findall(r"librte_net_(\w+)\.so", files))
    assert {"ixgbe", "i40e", "iavf", "ice", "mlx5", "bnxt", "ena", "gve", "netvsc", "virtio"} <= drivers
    assert {"vmxnet3", "tap", "memif", "af_xdp", "af_packet", "pcap"} <= drivers


@only_dpdk
def test_a_checked_load_crosses_dpdk(host):
    eal = "--no-pci --no-huge -m 256 --no-shconf --no-telemetry --vdev=net_memif0,socket=mica,role="
    node = ("--dpdk", f"{eal}server", "--dpdk-ip", "10.77.0.2/24")
    container = host.start("micad", "-t", "1", "--native-port", "7000", *node)

    load = "mica --server 10.77.0.2:7000 bench native --keys 2000 --seconds 0.2 --json --dpdk-ip 10.77.0.3/24"
    output = container.execute(*load.split(), "--dpdk", f"{eal}client")
    assert json.loads(output[output.index(b"{") : output.rindex(b"}") + 1])["operations"] > 0
    assert b"STAT curr_items 2000\r\n" in container.ask(b"stats\r\n")
    assert container.stop() == 0
