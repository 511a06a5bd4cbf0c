"""The proxy and a node on hosts of their own, with a firewall, a narrow link or a NAT between them."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import CLIENTS, program, run, wait_until
from harness.network import Namespace

pytestmark = pytest.mark.targets("proxy")

# Fragments and ICMP's word on sizes, but not IPv6's neighbour discovery.
STRICT = """
table inet strict {
  chain early {
    type filter hook prerouting priority -450;
    ip frag-off & 0x3fff != 0 drop; exthdr frag exists drop;
    meta l4proto icmp drop; icmpv6 type packet-too-big drop;
  }
}
"""

FAMILIES = {
    "IPv4": ("10.9.{}.{}", 24, "{}", "net.ipv4.ip_forward"),
    "IPv6": ("fd09:{}::{}", 64, "[{}]", "net.ipv6.conf.all.forwarding"),
}


class Path:
    """A proxy's host, a router and a node's host. `mtu` is that of the link on the node's side."""

    def __init__(self, lab, family="IPv4", mtu=1500, env=None, near_mtu=1500):
        address, prefix, bracketed, forwarding = FAMILIES[family]
        self.router = Namespace(lab)
        self.near, self.far = Namespace(lab, self.router), Namespace(lab, self.router)
        for number, host in enumerate((self.near, self.far), 1):
            gateway, own = (address.format(number, last) for last in (1, 2))
            link = (f"{gateway}/{prefix}", f"{own}/{prefix}", mtu if host is self.far else near_mtu)
            self.router.link(host, f"link{number}", *link)
            host.run("ip", "route", "add", "default", "via", gateway)
        self.router.run("sysctl", f"{forwarding}=1")
        self.node = bracketed.format(address.format(2, 2)) + ":7000"
        node = [program("micad"), "-l", address.format(2, 2), "-t", 2, "--native-port", 7000]
        self.micad = lab.spawn(*self.far.words, *node, env=env)
        wait_until(lambda: "listening" in self.micad.output(), "the node listens")

    def proxy(self, *flags):
        return self.near.proxy("--server", self.node, "--metrics", "127.0.0.1:9150", *flags)

    def metric(self, name):
        ask = "exec 3<>/dev/tcp/127.0.0.1/9150; printf 'GET /metrics HTTP/1.0\\r\\n\\r\\n' >&3; cat <&3"
        lines = self.near.run("bash", "-c", ask).splitlines()
        return sum(float(line.split()[-1]) for line in lines if line.startswith(name + "{"))


def stores(connection):
    return connection.ask(b"set k 0 0 1\r\nx") == b"STORED"


@pytest.mark.parametrize(
    ("family", "near_mtu", "mtu", "is_strict", "size"),
    [
        ("IPv4", 9000, 9000, True, 7000),
        ("IPv4", 9000, 1500, True, 1400),
        ("IPv4", 9000, 1500, False, 1400),
        ("IPv6", 1500, 9000, True, 1400),
        ("IPv4", 1500, 1500, True, 1400),
        ("IPv4", 1500, 1420, True, 1232),
        ("IPv4", 1500, 1420, False, 1232),
        ("IPv4", 1500, 1280, True, 1232),
        ("IPv6", 1500, 1450, True, 1400),
        ("IPv6", 1500, 1280, True, 1232),
    ],
)
def test_datagrams_fit_the_path(lab, family, near_mtu, mtu, is_strict, size):
    path = Path(lab, family, mtu, near_mtu=near_mtu)
    for host in (path.near, path.router, path.far):
        host.firewall(STRICT if is_strict else "")
    _, connection = path.proxy("--node-timeout", 10)
    with connection:
        for length in (2000, 300_000):
            value = random.Random(length).randbytes(length)
            connection.set(b"large", value)
            assert connection.get(b"large") == value
        items = [(b"%d" % number, b"x") for number in range(200)]
        for item in items:
            connection.set(*item)
        assert connection.get_many([key for key, _ in items]) == items
    assert path.metric("mica_proxy_node_datagram_bytes") == size


def test_a_firewall_that_passes_only_the_first_port_is_named_until_the_others_are_opened(lab):
    def allow(ports):
        rules = f"type filter hook input priority 0; meta l4proto udp udp dport != {ports} drop;"
        path.far.firewall(f"table inet filter {{ chain input {{ {rules} }}; }}")

    path = Path(lab)
    allow(7000)
    proxy, connection = path.proxy()
    with connection:
        for _ in range(2):
            wait_until(lambda: b"7000 to 7002" in connection.ask(b"delete k"), "the ports are named")
            assert f"node {path.node} does not answer on UDP port 700" in proxy.output()
            assert "open UDP ports 7000 to 7002" in proxy.output()
            assert path.metric("mica_proxy_node_up") == 0
            # Requests that each waited for a timeout would not end in time.
            assert not any(stores(connection) for _ in range(500))

            allow("7000-7002")
            wait_until(lambda: stores(connection), "the node is used")
            assert path.metric("mica_proxy_node_up") == 1
            allow(7000)
    assert "7000 to 7002" in path.near.run(program("mica"), "--server", path.node, "get", "k", status=3)


def test_an_idle_channel_outlives_a_nats_memory(lab):
    path = Path(lab)
    rules = "type nat hook postrouting priority 100; masquerade fully-random;"
    path.router.firewall(f"table ip nat {{ chain leaving {{ {rules} }}; }}")
    for setting in ("timeout", "timeout_stream"):
        path.router.run("sysctl", f"net.netfilter.nf_conntrack_udp_{setting}=3")
    _, connection = path.proxy("--node-timeout", 10)
    with connection:
        for idle_seconds in (0, 5):
            time.sleep(idle_seconds)
            for number in range(20):
                connection.set(b"%d" % number, b"x")
    assert path.metric("mica_proxy_node_channels_lost_total") == 0


def test_capped_buffers_are_warned_of_and_not_overrun(lab, tmp_path):
    def udp_counts():
        names, counts = (
            line.split() for line in path.far.run("grep", "^Udp:", "/proc/net/snmp").splitlines()
        )
        return {name: int(count) for name, count in zip(names[1:], counts[1:], strict=True)}

    library = tmp_path / "capped.so"
    run("cc", "-shared", "-fPIC", "-o", library, CLIENTS / "capped_buffers.c")
    path = Path(lab, env={"LD_PRELOAD": str(library)})
    assert "set net.core.rmem_max and net.core.wmem_max to 4194304" in path.micad.output()

    connections = [path.near.proxy("--server", path.node, "--node-timeout", 20)[1] for _ in range(8)]
    writes = b"".join(b"set %d 0 0 4000\r\n%s\r\n" % (number, bytes(4000)) for number in range(1000))

    def write(connection):
        with connection:
            connection.send(writes)
            return {connection.line() for _ in range(1000)}

    with ThreadPoolExecutor(len(connections)) as threads:
        assert list(threads.map(write, connections)) == [{b"STORED"}] * len(connections)
    counts = udp_counts()
    # While the node is descheduled, repeats can still fill its socket.
    assert counts["RcvbufErrors"] < counts["InDatagrams"] / 200
