"""Prometheus scrapes a server and a proxy, and the rules, dashboard and manual match what it finds."""

import json
import re
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from dataclasses import dataclass

import pytest
import yaml

from harness import REPOSITORY, Lab, Server, free_ports, wait_until

SENT = {
    ("set", "hit"): 300,
    ("get", "hit"): 200,
    ("get", "miss"): 50,
    ("delete", "hit"): 7,
    ("delete", "miss"): 3,
    ("incr", "hit"): 11,
    ("incr", "miss"): 4,
    ("decr", "hit"): 5,
    ("decr", "miss"): 6,
    ("touch", "hit"): 9,
    ("touch", "miss"): 8,
    ("cas", "hit"): 1,
    ("cas", "badval"): 2,
    ("cas", "miss"): 12,
    ("flush", "hit"): 1,
}

# Statistics that stand still once the load has ended.
SETTLED = {
    "memcached_current_items": "curr_items",
    "memcached_items_total": "total_items",
    "memcached_current_bytes": "bytes",
    "memcached_limit_bytes": "limit_maxbytes",
    "memcached_items_evicted_total": "evictions",
    "memcached_items_reclaimed_total": "reclaimed",
    "memcached_item_too_large_total": "store_too_large",
    "memcached_item_no_memory_total": "store_no_memory",
    "memcached_max_connections": "max_connections",
    "memcached_connections_rejected_total": "rejected_connections",
    "memcached_accepting_connections": "accepting_conns",
}

# Only a build with DPDK serves these; compat-tests/dpdk/ scrapes one.
DPDK_NAMES = {"mica_dpdk_link_up", "mica_dpdk_handoffs_total"}


def fetch(address, path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{address}{path}", timeout=20) as response:
        return response.read().decode()


def free_address():
    return f"127.0.0.1:{free_ports()}"


def samples(address):
    lines = [line.rsplit(" ", 1) for line in fetch(address, "/metrics").splitlines() if line[:1].isalpha()]
    return {series: float(value) for series, value in lines}


def families(address):
    return set(re.findall(r"^# TYPE (\S+)", fetch(address, "/metrics"), re.M))


def send_known_load(server):
    with server.connect() as connection:
        assert connection.ask(b"flush_all") == b"OK"
        for index in range(SENT["set", "hit"]):
            connection.set(b"secret%d" % index, b"5")
        unique = int(connection.ask(b"gets secret0").split()[4])
        connection.lines_until()
        connection.get_many([b"secret%d" % index for index in range(SENT["get", "hit"] - 1)])
        connection.get_many([b"absent"] * SENT["get", "miss"])
        for key, status in ((b"secret0", "hit"), (b"secret0", "badval"), (b"absent", "miss")):
            for _ in range(SENT["cas", status]):
                connection.ask(b"cas %s 0 0 1 %d\r\n6" % (key, unique))
        for command, argument in (("incr", " 1"), ("decr", " 1"), ("touch", " 0"), ("delete", "")):
            for prefix, status in (("secret", "hit"), ("absent", "miss")):
                for index in range(SENT[command, status]):
                    connection.ask(f"{command} {prefix}{index}{argument}".encode())


@dataclass
class Fleet:
    servers: dict[str, Server]
    exporters: dict[str, str]
    prometheus: str

    def query(self, expression, **parameters):
        path = "/api/v1/query?" + urllib.parse.urlencode({"query": expression, **parameters})
        return json.loads(fetch(self.prometheus, path))["data"]["result"]

    def value(self, expression):
        (result,) = self.query(expression)
        return float(result["value"][1])


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A proxy and its node after the known load, and a Prometheus that has scraped them since."""
    lab = Lab(tmp_path_factory.mktemp("metrics"))
    try:
        exporters = {"micad": free_address(), "proxy": free_address()}
        files = ["-e", lab.directory / "cache", "-o", f"ext_path={lab.directory / 'flash'}:64m"]
        node = lab.micad("--metrics", exporters["micad"], *files, native=True)
        proxy = lab.proxy([node], "--metrics", exporters["proxy"])
        send_known_load(proxy)

        jobs = [{"job_name": job, "static_configs": [{"targets": [at]}]} for job, at in exporters.items()]
        config = lab.directory / "prometheus.yml"
        config.write_text(yaml.dump({"global": {"scrape_interval": "1s"}, "scrape_configs": jobs}))
        fleet = Fleet({"micad": node, "proxy": proxy}, exporters, free_address())
        lab.spawn(
            "prometheus",
            f"--config.file={config}",
            f"--storage.tsdb.path={lab.directory / 'tsdb'}",
            f"--web.listen-address={fleet.prometheus}",
        )

        def scraped_twice():
            try:
                return len(fleet.query("count_over_time(mica_build_info[1m]) > 1")) == len(jobs)
            except urllib.error.URLError:
                return False

        wait_until(scraped_twice, "Prometheus has scraped", timeout_seconds=60)
        yield fleet
    finally:
        lab.close()


def test_prometheus_sees_what_was_sent_and_what_stats_says(fleet):
    for job, server in fleet.servers.items():
        series = fleet.query(f'memcached_commands_total{{job="{job}"}}')
        assert {(s["metric"]["command"], s["metric"]["status"]): int(s["value"][1]) for s in series} == SENT
        with server.connect() as connection:
            stats = connection.stats()
        assert int(stats["curr_items"]) == SENT["set", "hit"] - SENT["delete", "hit"]
        assert int(stats["get_hits"]) == SENT["get", "hit"]
        for metric, stat in SETTLED.items():
            assert fleet.value(f'{metric}{{job="{job}"}}') == int(stats[stat]), (job, metric)
        assert fleet.value(f'memcached_version{{job="{job}", version="{stats["version"]}"}}') == 1

    keyed = sum(SENT.values()) - SENT["flush", "hit"]
    for total in ("mica_core_requests_total", "mica_native_requests_total", "mica_proxy_node_requests_total"):
        assert fleet.value(f"sum({total})") >= keyed, total
    assert fleet.value("mica_proxy_node_up") == 1
    assert 0 < fleet.value("mica_proxy_node_round_trip_seconds") < 20
    assert 0 < fleet.value("mica_index_occupancy_ratio") < 1
    assert fleet.value("mica_burst_duration_seconds_count") > 0


def test_every_query_of_the_dashboard_and_alerts_runs_and_names_metrics_that_exist(fleet):
    dashboard = json.loads((REPOSITORY / "deploy/grafana/dashboard.json").read_text())
    rules = yaml.safe_load((REPOSITORY / "deploy/prometheus/alerts.yaml").read_text())["groups"][0]["rules"]
    panels = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", [])]
    variables = [variable["query"] for variable in dashboard["templating"]["list"]]
    alerts = [rule["expr"] for rule in rules]

    scraped = {series["metric"]["__name__"] for series in fleet.query('{job=~".+"}')}
    named = set(re.findall(r"\b(?:mica|memcached)_\w+", " ".join(panels + variables + alerts)))
    assert named - DPDK_NAMES <= scraped
    for expression in alerts:
        assert fleet.query(expression) == [], f"a healthy fleet alerts: {expression}"
    for expression in panels:
        filled = expression.replace("$__rate_interval", "1m").replace("$server", fleet.exporters["micad"])
        drawn = fleet.query(filled.replace("$proxy", fleet.exporters["proxy"]))
        assert drawn or expression.endswith("> 0") or "dpdk" in expression, expression


def test_metrics_are_well_formed_documented_and_free_of_keys(fleet):
    for address in fleet.exporters.values():
        text = fetch(address, "/metrics")
        assert "secret" not in text
        assert set(re.findall(r"^# HELP (\S+) \S", text, re.M)) == families(address)
        lint = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
        # The name is memcached_exporter's.
        assert lint.stderr == 'memcached_uptime_seconds counter metrics should have "_total" suffix\n'
        assert fetch(address, "/healthz") == fetch(address, "/readyz") == "ok\n"

    manual = (REPOSITORY / "docs/operations.md").read_text()
    rows = "".join(row.split("|")[1] for row in manual.splitlines() if row.startswith("|"))
    documented = set(re.findall(r"`((?:mica|memcached)_\w+)", rows))
    assert documented == set().union(*map(families, fleet.exporters.values()))
    dropped = {series["metric"]["reason"] for series in fleet.query("mica_dropped_packets_total")}
    assert not [reason for reason in dropped if f"`{reason}`" not in manual]


@pytest.mark.targets("micad")
def test_evictions_and_hand_offs_are_counted(lab):
    address = free_address()
    server = lab.micad("-m", 4, "--mode", "erew", "--metrics", address)
    with server.connect() as connection:
        for index in range(200):
            connection.set(b"key%d" % index, bytes(50_000))
        evictions = connection.stat("evictions")
    found = samples(address)
    assert found["mica_eviction_age_seconds_count"] == found["memcached_items_evicted_total"] == evictions > 0
    assert 0 < sum(found[f'mica_core_handoffs_total{{core="{core}"}}'] for core in (0, 1)) < 200


@pytest.mark.targets("proxy")
def test_a_proxy_shows_a_dead_node_and_stays_ready(lab):
    address = free_address()
    node = lab.micad(native=True)
    proxy = lab.proxy([node], "--metrics", address)
    up = f'mica_proxy_node_up{{node="{node.native_endpoint}"}}'
    wait_until(lambda: samples(address)[up] == 1, "the node is up")
    node.process.kill()
    with proxy.connect() as connection:
        assert connection.get(b"key") is None
    wait_until(lambda: samples(address)[up] == 0, "the node is down")
    assert fetch(address, "/readyz") == "ok\n"
