"""No value comes back through the proxy when members change, pause or restart."""

import re
import signal
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Connection, free_ports, program, wait_until

pytestmark = pytest.mark.targets("proxy")

KEYS = [b"key-%d" % number for number in range(3000)]


def write(connection, value, keys=KEYS):
    """Sets the keys, or deletes them for None. Returns the replies."""
    command = b"delete %s\r\n" if value is None else b"set %%s 0 0 %d\r\n%s\r\n" % (len(value), value)
    connection.send(b"".join(command % key for key in keys))
    return [connection.line() for _ in keys]


def fill(connection, value, keys=KEYS):
    wait_until(lambda: set(write(connection, value, keys)) == {b"STORED"}, "every key is stored")


def held_by(node):
    with node.connect() as connection:
        return dict(connection.get_many(KEYS))


class Pool:
    """A proxy that follows a server file, which is replaced as a ConfigMap's is."""

    def __init__(self, lab, nodes, *flags):
        self.file = lab.directory / f"servers-{len(lab.processes)}"
        self.names = {}
        self.write(nodes)
        self.exporter = f"127.0.0.1:{free_ports()}"
        self.proxy = lab.proxy([], "--server-file", self.file, "--metrics", self.exporter, *flags)

    def write(self, nodes):
        new = self.file.with_suffix(".new")
        # Names, unlike free ports, give each run the same shares.
        servers = [node.native_endpoint for node in nodes]
        lines = (f"{at},name=mica-{self.names.setdefault(at, len(self.names))}\n" for at in servers)
        new.write_text("".join(lines))
        new.replace(self.file)

    def resize(self, nodes):
        changes = self.metric("mica_proxy_pool_changes_total")
        self.write(nodes)
        wait_until(lambda: self.metric("mica_proxy_pool_changes_total") > changes, "the file is followed")

    def wait_until_repaired(self):
        gauges = ("mica_proxy_node_pending_sweeps", "mica_proxy_node_missed_keys")
        wait_until(lambda: not any(map(self.metric, gauges)), "nothing is left to repair", 60)

    def metric(self, name):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.exporter}/metrics", timeout=20) as response:
            values = re.findall(rf"^{name}(?:{{.*}})? (\S+)$", response.read().decode(), re.M)
        assert values, name
        return sum(map(float, values))


def start_nodes(lab, count, *flags):
    return [lab.micad(*flags, native=True) for _ in range(count)]


@pytest.mark.parametrize("value", [b"new", None], ids=["overwritten", "deleted"])
@pytest.mark.parametrize("flags", [[], ["-X", "-F"]], ids=["plain", "locked"])
def test_a_fourth_node_comes_and_goes_and_comes_again(lab, value, flags):
    nodes = start_nodes(lab, 4, *flags)
    pool = Pool(lab, nodes[:3], "--node-timeout", 20)
    with pool.proxy.connect() as connection:
        fill(connection, b"old")
        pool.resize(nodes)
        write(connection, value)
        pool.resize(nodes[:3])
        assert {found for _, found in connection.get_many(KEYS)} <= {value}

        fill(connection, b"newest")
        assert len(connection.get_many(KEYS)) == len(KEYS)
        pool.resize(nodes)
        assert {found for _, found in connection.get_many(KEYS)} == {b"newest"}


def test_keep_brings_old_values_back(lab):
    nodes = start_nodes(lab, 4)
    pool = Pool(lab, nodes[:3], "--on-return", "keep", "--node-timeout", 20)
    with pool.proxy.connect() as connection:
        fill(connection, b"old")
        pool.resize(nodes)
        write(connection, None)
        pool.resize(nodes[:3])
        assert len(connection.get_many(KEYS)) > len(KEYS) / 8


def test_a_sweep_takes_only_the_keys_that_moved_and_a_newcomer_keeps_its_own(lab):
    nodes = start_nodes(lab, 4)
    with nodes[3].connect() as connection:
        connection.set(b"stranger", b"x")
    pool = Pool(lab, nodes[:3], "--node-timeout", 20)
    with pool.proxy.connect() as connection:
        fill(connection, b"old")
        with nodes[0].connect() as direct:
            foreign = held_by(nodes[1])
            fill(direct, b"another client's", list(foreign))
        pool.resize(nodes)
        pool.wait_until_repaired()
        hits = dict(connection.get_many(KEYS))

    assert len(hits) >= 0.7 * len(KEYS)
    assert set().union(*map(held_by, nodes)) == hits.keys() | foreign.keys()
    assert pool.metric("mica_proxy_node_swept_keys_total") == len(KEYS) - len(hits)
    assert nodes[3].connect().get(b"stranger") == b"x"
    log = pool.proxy.process.output()
    assert " joined; servers in it: 4" in log and "with 1 items" in log and log.count("swept node") == 4


@pytest.mark.parametrize("flag", ["--server-dns", "--server"])
def test_a_pod_is_replaced_twice_at_new_addresses(lab, tmp_path, flag):
    port, hosts, path = free_ports(3), tmp_path / "hosts", str(tmp_path / "proxy")
    pods = [
        lab.spawn(program("micad"), "-l", at[0], "-p", port, "-t", 2, "--native-port", port, listens=at)
        for at in ((f"127.0.0.{last}", port) for last in range(1, 6))
    ]

    def publish(*lasts):
        with hosts.open("r+") as file:
            file.write("".join(f"127.0.0.{last} mica mica-{pod}\n" for pod, last in enumerate(lasts)))

    hosts.touch()
    publish(1, 2, 3)
    names = ["mica"] if flag == "--server-dns" else ["mica-0", "mica-1", "mica-2"]
    (tmp_path / "host.conf").write_text("multi on\n")
    proxy = lab.spawn(
        *("unshare", "--map-root-user", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"'),
        *(hosts, program("mica-proxy"), "-t", 2, "-s", path),
        *(word for name in names for word in (flag, f"{name}:{port}")),
        listens=path,
        env={"RESOLV_HOST_CONF": str(tmp_path / "host.conf")},
    )
    with Connection(path) as connection:
        for last in (4, 5):
            fill(connection, value := b"before %d" % last)
            pods[last - 2].kill()
            publish(1, 2, last)
            wait_until(lambda: f"127.0.0.{last}:{port}" in proxy.output(), "DNS is followed")  # noqa: B023
            assert {found for _, found in connection.get_many(KEYS)} == {value}
    assert "flushed" not in proxy.output()


@pytest.mark.parametrize("policy", ["replay", "flush", "keep"])
def test_a_paused_node_returns_without_the_keys_whose_writes_failed(lab, policy):
    nodes = start_nodes(lab, 3)
    pool = Pool(lab, nodes, "--on-return", policy, "--node-timeout", 3)
    with pool.proxy.connect() as one, pool.proxy.connect() as other:
        fill(one, b"old")
        its_keys = list(held_by(nodes[0]))
        deleted, overwritten, spared = (its_keys[start::3] for start in range(3))
        nodes[0].process.pause()
        try:
            assert one.get(spared[0]) is None and other.get(spared[0]) is None
            for reply in write(one, None, deleted) + write(other, b"new", overwritten):
                assert reply.startswith(b"SERVER_ERROR ") and nodes[0].native_endpoint.encode() in reply
        finally:
            nodes[0].process.signal(signal.SIGCONT)

        expected = {"replay": spared, "flush": [], "keep": its_keys}[policy]
        for connection in (other, one):
            wait_until(lambda: connection.stat("pool_nodes_up") == 3, "the node is back")  # noqa: B023
            assert [key for key, _ in connection.get_many(its_keys)] == expected
        assert len(one.get_many(KEYS)) == len(KEYS) - len(its_keys) + len(expected)
    if policy == "replay":
        assert pool.metric("mica_proxy_node_replayed_keys_total") == len(deleted) + len(overwritten)


def test_a_flush_names_the_node_that_missed_it_and_is_made_up_for(lab):
    nodes = start_nodes(lab, 3)
    pool = Pool(lab, nodes, "--node-timeout", 3)
    with pool.proxy.connect() as connection:
        fill(connection, b"old")
        nodes[1].process.pause()
        try:
            assert connection.stat("pool_nodes_up") == 2
            reply = connection.ask(b"flush_all").decode()
        finally:
            nodes[1].process.signal(signal.SIGCONT)
        assert reply.startswith("SERVER_ERROR ") and f"1 of 3 nodes ({nodes[1].native_endpoint})" in reply
        wait_until(lambda: not held_by(nodes[1]), "the node is flushed")
    wait_until(lambda: "it missed a flush_all" in pool.proxy.process.output(), "the flush is logged")


class CheckedLoad:
    """Writes rising versions through its proxies in turn, and reads through each."""

    def __init__(self, name, pools):
        self.keys = [b"%d-%s" % (name, key) for key in KEYS[:200]]
        self.pools = pools
        self.rounds = self.hits = 0
        # With several proxies, what one reads of another's writes counts only while this is set.
        self.settled = False

    def run(self, stop):
        connections = [pool.proxy.connect() for pool in self.pools]
        latest = {}
        while not stop.wait(0.01):
            settled, writer = self.settled, self.rounds % len(connections)
            keys = self.keys[self.rounds % 7 :: 7]
            value = None if self.rounds % 5 == 0 else b"%d" % self.rounds
            write(connections[writer], value, keys)
            latest |= dict.fromkeys(keys, (value, writer))
            for reader, connection in enumerate(connections):
                for key, found in connection.get_many(self.keys):
                    value, writer = latest[key]
                    assert found == value or (reader != writer and not (settled and self.settled))
                    self.hits += 1
            self.rounds += 1


def test_the_manuals_resize_and_rolling_restart_under_a_checked_load(lab):
    nodes = start_nodes(lab, 4)
    pools = [Pool(lab, nodes[:3], "--node-timeout", 2) for _ in range(2)]
    loads = [CheckedLoad(0, pools[:1]), CheckedLoad(1, pools[1:]), CheckedLoad(2, pools)]
    stop = threading.Event()

    def check_for_a_while(members):
        for pool in pools:
            wait_until(lambda: pool.metric("mica_proxy_node_up") == members, "all are up")  # noqa: B023
            pool.wait_until_repaired()
        loads[2].settled, goals = True, [load.hits + 5000 for load in loads]
        wait_until(
            lambda: (
                any(run.done() for run in runs)
                or all(load.hits > goal for load, goal in zip(loads, goals, strict=True))
            ),
            "the load has run",
        )
        loads[2].settled = False

    with ThreadPoolExecutor(len(loads)) as threads:
        runs = [threads.submit(load.run, stop) for load in loads]
        try:
            for members in (nodes, nodes[1:]):
                for pool in pools:
                    pool.resize(members)
                check_for_a_while(len(members))
            for node in nodes[1:]:
                node.process.signal(signal.SIGTERM)
                assert node.process.wait() == 0
                lab.micad("--native-port", node.native_port)
                check_for_a_while(3)
        finally:
            stop.set()
        for run in runs:
            run.result()
