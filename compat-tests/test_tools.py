"""The tools that operators point at memcached, and the servers that they put in front of it."""

import http.client
import re

import pytest

from harness import Server, binary, free_ports, run

MEMCACHED_TOOL = "/usr/share/memcached/scripts/memcached-tool"

NGINX_CONFIG = """
daemon off;
master_process off;
pid {directory}/nginx.pid;
events {{}}
http {{
    access_log off;
    upstream cache {{ server {cache}; keepalive 1; }}
    server {{
        listen 127.0.0.1:{port};
        location / {{ set $memcached_key $uri; memcached_pass cache; }}
    }}
}}
"""

NUTCRACKER_CONFIG = """
pool:
  listen: 127.0.0.1:{port}
  servers:
    - {0.endpoint}:1
    - {1.endpoint}:1
"""


def test_memccapable_passes_54_of_54(server):
    report = run("memccapable", "-h", server.host, "-p", server.port, "-t", 20)
    assert report.count("[pass]") == 54, report


@pytest.mark.parametrize("protocol", [[], ["--binary"]], ids=["text", "binary"])
def test_libmemcached_tools(server, protocol, tmp_path):
    def tool(name, *arguments, status=0):
        return run(name, f"--servers={server.endpoint}", *protocol, *arguments, cwd=tmp_path, status=status)

    (tmp_path / "page").write_text("contents")
    run("memcping", f"--servers={server.endpoint}")
    tool("memccp", "page")
    assert tool("memccat", "page").strip() == "contents"
    tool("memcexist", "page")
    for _ in range(2):  # Asking adds an item that must expire at once.
        tool("memcexist", "absent", status=1)
    tool("memctouch", "--expire=100", "page")
    assert "cmd_touch: 1" in tool("memcstat")
    assert re.search(r" 1\.6\.\d+$", tool("memcstat", "--server-version").strip())
    tool("memcrm", "page")
    tool("memccat", "page", status=1)
    tool("memccp", "page")
    tool("memcflush")
    tool("memccat", "page", status=1)


def test_memcdump_lists_the_keys(start, target):
    server = start(*(["-o", "no_lru_maintainer"] if target == "memcached" else []))
    with server.connect() as connection:
        connection.set(b"one", b"1")
        connection.set(b"two", b"2")
    assert sorted(run("memcdump", f"--servers={server.endpoint}").split()) == ["one", "two"]


def test_memcslap_finds_what_it_stored(server, connection):
    run("memcslap", f"--servers={server.endpoint}", "--test=get", "--concurrency=2", "--execute-number=300")
    assert (connection.stat("get_hits"), connection.stat("get_misses")) == (600, 0)


def test_memcaslap_verifies_its_values(server):
    report = run("memcaslap", "-s", server.endpoint, "-T", 1, "-c", 4, "-x", 4000, "-X", 100, "--verify=1.0")
    assert re.search(r"cmd_get: [1-9]", report) and "verify_failed: 0" in report and "get_misses: 0" in report


def test_memcached_tool_shows_statistics(server):
    with server.connect() as connection:
        for number in range(3):
            connection.set(b"key:%d" % number, b"value")

    def shown(mode):
        return [line.split() for line in run("perl", MEMCACHED_TOOL, server.endpoint, mode).splitlines()]

    heading, *classes = shown("display")
    assert sum(int(row[heading.index("Count")]) for row in classes) == 3
    assert ["curr_items", "3"] in shown("stats")
    assert ["maxbytes", str(64 << 20)] in shown("settings")
    assert ["sizes_status", "disabled"] in shown("sizes")


def test_memcached_tool_copies_one_server_into_another(start):
    source, copy = start(), start()
    items = {b"plain": b"one", b"odd%/\x7f": b"two\r\nlines", b"brief": b"three"}
    with source.connect() as connection:
        for key, value in items.items():
            connection.set(key, value, flags=7, exptime=1000 if key == b"brief" else 0)

    dump = run("sh", "-c", 'perl "$0" "$1" dump 2>/dev/null', MEMCACHED_TOOL, source.endpoint)
    with copy.connect() as connection:
        connection.send(dump.encode())
        assert [connection.line() for _ in items] == [b"STORED"] * 3
        assert dict(connection.get_many(list(items))) == items
        assert re.fullmatch(rb"HD f7 t(9\d\d|100\d)", connection.ask(b"mg brief f t"))


def test_statistics_have_what_memcached_exporter_reads(connection):
    connection.set(b"k", b"v")
    general, slabs, items = (connection.stats(group) for group in ("", "slabs", "items"))
    counters = ["cmd_set", "cas_hits", "cas_misses", "cas_badval"]
    assert all(general[name].isdigit() for name in counters)
    assert all(re.fullmatch(r"\d+\.\d{6}", general[name]) for name in ("rusage_user", "rusage_system"))
    classes = {name.split(":")[0] for name in slabs if ":" in name}
    assert classes and all(
        slabs[f"{id}:{name}"].isdigit() for id in classes for name in ("cmd_set", "cas_hits", "cas_badval")
    )
    assert sum(int(items[f"items:{id}:number"]) for id in classes) == 1
    assert connection.stats("settings")["maxconns"].isdigit()


def test_binary_statistics_have_what_datadog_reads(server, connection):
    connection.set(b"k", b"v")
    with server.connect() as packets:
        assert binary.stats(packets)["curr_items"] == "1"
        for group in ("", "settings", "items", "slabs"):
            assert binary.stats(packets, group.encode()).keys() == connection.stats(group).keys()


def test_nginx_serves_pages_from_the_cache(server, connection, lab, tmp_path):
    port = free_ports()
    config = tmp_path / "nginx.conf"
    config.write_text(NGINX_CONFIG.format(directory=tmp_path, cache=server.endpoint, port=port))
    lab.spawn("/usr/sbin/nginx", "-e", "stderr", "-c", config, listens=(server.host, port))
    page = b"<p>cached</p>" * 20_000
    connection.set(b"/page", page)

    def fetch(path):
        browser = http.client.HTTPConnection(server.host, port, timeout=30)
        browser.request("GET", path)
        response = browser.getresponse()
        return response.status, response.read()

    assert fetch("/page") == (200, page)
    assert fetch("/absent")[0] == 404
    assert fetch("/" + "long" * 100)[0] == 502
    assert fetch("/page") == (200, page)


def test_nutcracker_shards_over_two_servers(start, lab, tmp_path):
    nodes, port = [start(), start()], free_ports(2)
    config = tmp_path / "nutcracker.yml"
    config.write_text(NUTCRACKER_CONFIG.format(*nodes, port=port))
    front = Server("nutcracker", ("127.0.0.1", port))
    lab.spawn("/usr/sbin/nutcracker", "-c", config, "-a", front.host, "-s", port + 1, listens=front.address)

    items = {b"%d:key" % (number * 7919): b"%d" % number * (1 + number) for number in range(300)}
    with front.connect() as connection:
        for key, value in items.items():
            connection.set(key, value)
        assert connection.get_many([*items, b"absent"]) == list(items.items())

        connection.send(
            b"set n 0 0 1 noreply\r\n1\r\nincr n 41\r\nappend n 0 0 1\r\n0\r\ntouch n 100\r\ngets n\r\n"
        )
        assert [connection.line() for _ in range(3)] == [b"42", b"STORED", b"TOUCHED"]
        head, value = connection.lines_until()
        assert value == b"420"
        swap = b"cas n 0 0 1 %s\r\nx" % head.split()[4]
        assert [connection.ask(swap), connection.ask(swap)] == [b"STORED", b"EXISTS"]
        assert [connection.ask(b"delete n"), connection.ask(b"delete n")] == [b"DELETED", b"NOT_FOUND"]

    counts = [node.connect().stat("curr_items") for node in nodes]
    assert sum(counts) == len(items) and min(counts) > 0
