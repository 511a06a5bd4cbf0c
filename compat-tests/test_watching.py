"""The statistics and the fields of `watch` that dashboards and tools read."""

import json
import select
import socket
import struct
import time

import pytest

from harness import free_ports, program, run, wait_until


def events_until(watcher, wanted):
    """Reads events up to the first that has the wanted fields."""
    while True:
        event = dict(word.split("=", 1) for word in watcher.line().decode().split() if "=" in word)
        if event.items() >= wanted.items():
            return event


def watch(server, topic, cause):
    """memcached's workers learn of a watcher a moment after it is told OK, so `cause` is repeated."""
    watcher = server.connect()
    assert watcher.ask(b"watch " + topic) == b"OK"
    wait_until(lambda: (cause(), select.select([watcher.socket], [], [], 0.1)[0])[1], "an event is logged")
    return watcher


def descriptor_of(connection):
    address = "tcp:{}:{}".format(*connection.socket.getsockname())
    (name,) = (name for name, value in connection.stats("conns").items() if value == address)
    return name.removesuffix(":addr")


def test_uptime_is_never_zero(connection):
    assert connection.stat("uptime") >= 2


@pytest.mark.flags("-o", "no_lru_maintainer")
def test_the_age_of_the_oldest_item_follows_the_clock(connection):
    started = time.monotonic()
    connection.set(b"k", b"v")
    wait_until(lambda: int(connection.stats("items")["items:1:age"]) >= 2, "the item ages")
    items = connection.stats("items")
    assert int(items["items:1:age"]) <= time.monotonic() - started + 2
    assert items["items:1:evicted_time"] == "0"


def test_flushed_gets_are_among_the_statistics(connection):
    assert connection.stat("get_flushed") == 0


@pytest.mark.targets("micad", "proxy")
def test_a_metadump_begins_with_its_first_key(connection):
    connection.set(b"k", b"v")
    assert connection.ask(b"lru_crawler metadump all").startswith(b"key=k ")


def test_connections_have_states_and_listeners_are_listed(server, connection):
    uploader, idle = server.connect(), server.connect()
    expected = {descriptor_of(uploader): "conn_nread", descriptor_of(idle): "conn_read"}
    expected[descriptor_of(connection)] = "conn_parse_cmd"
    uploader.send(b"set k 0 0 6\r\n")

    def states():
        stats = connection.stats("conns")
        return {descriptor: stats[f"{descriptor}:state"] for descriptor in expected}

    wait_until(lambda: states() == expected, "each has its state")
    stats = connection.stats("conns")
    (listener,) = (name.removesuffix(":state") for name, value in stats.items() if value == "conn_listening")
    assert stats[f"{listener}:addr"] == f"tcp:{server.endpoint}"


@pytest.mark.targets("memcached", "micad")
def test_the_udp_port_is_listed_among_the_connections(start):
    port = free_ports()
    connection = start("-p", port, "-U", port).connect()
    wait_until(lambda: f"udp:127.0.0.1:{port}" in connection.stats("conns").values(), "it is listed")


def test_tls_settings_are_shown_even_when_it_is_off(connection):
    settings = connection.stats("settings")
    assert (settings["ssl_keyformat"], settings["ssl_ciphers"]) == ("1", "NULL")
    assert int(settings["ssl_wbuf_size"]) >= 16384


def test_fetches_and_stores_name_their_connection(server, connection):
    for topic, cause in [
        (b"mutations", lambda: connection.set(b"k", b"v")),
        (b"fetchers", lambda: connection.get(b"k")),
    ]:
        assert events_until(watch(server, topic, cause), {"key": "k"})["cfd"] == descriptor_of(connection)


@pytest.mark.targets("micad")
@pytest.mark.parametrize("mode", ["crcw", "erew"])
def test_each_request_is_reported_once_whichever_core_or_port_it_takes(lab, mode):
    server = lab.micad("--mode", mode, native=True)
    connection = server.connect()
    watcher = watch(server, b"mutations", lambda: connection.set(b"first", b"v"))
    keys = [f"key{number}" for number in range(20)]
    for key in keys:
        connection.set(key.encode(), b"v")
    run(program("mica"), "--server", server.native_endpoint, "set", "native", "v")
    events = [events_until(watcher, {"key": keys[0]}), *(events_until(watcher, {}) for _ in keys)]
    expected = [*((key, descriptor_of(connection)) for key in keys), ("native", "-1")]
    assert [(event["key"], event["cfd"]) for event in events] == expected


# Debian's memcached cannot watch deletions.
@pytest.mark.targets("micad", "proxy")
@pytest.mark.parametrize("command", ["delete", "md"])
def test_a_deletion_names_its_command(server, connection, command):
    watcher = watch(
        server, b"deletions", lambda: (connection.set(b"a", b"v"), connection.ask(f"{command} a".encode()))
    )
    assert events_until(watcher, {"type": "deleted", "key": "a"})["cmd"] == command


def reset(client):
    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()


@pytest.mark.parametrize(
    ("end", "reason"),
    [
        (lambda client: client.close(), "normal"),
        (lambda client: client.send(b"quit\r\n"), "normal"),
        (lambda client: client.send(b"GET / HTTP/1.1\r\n"), "error"),
        (reset, "error"),
        (lambda client: None, "idle_timeout"),
    ],
    ids=["close", "quit", "http", "reset", "idle"],
)
@pytest.mark.flags(front=["-o", "idle_timeout=2"])
def test_a_close_has_its_reason(server, end, reason):
    # memcached's workers take connections in turn, and each must have heard of the watcher.
    watcher = watch(server, b"connevents", lambda: [server.connect().ask(b"mn") for _ in range(2)])
    client = server.connect()
    descriptor, port = descriptor_of(client), client.socket.getsockname()[1]
    end(client)
    event = events_until(watcher, {"type": "conn_close", "rport": str(port)})
    assert (event["reason"], event["cfd"]) == (reason, descriptor)


@pytest.mark.targets("micad", "proxy")
def test_a_key_with_most_of_the_bytes_and_few_of_the_requests_stands_out(lab, target):
    node = lab.micad(native=True)
    server = lab.proxy([node]) if target == "proxy" else node
    connection = server.connect()
    small = [b"small:%d" % number for number in range(25)]
    for key in small:
        connection.set(key, b"v" * 10)
    connection.set(b"large", bytes(500_000))
    started = time.monotonic()
    for _ in range(20):
        connection.get_many([*small * 20, b"large"])
    stats = connection.stats("hotkeys")
    seconds = time.monotonic() - started
    assert stats["1:bytes_key"] == "large" and stats["1:key"].startswith("small:")
    assert 0.5 * 20 * 500_000 / (seconds + 10) < int(stats["1:bytes_rate"]) < 2 * 21 * 500_000

    top = [program("mica"), "--server", server.native_endpoint, "top", "--count", 1, "--interval", 0.05]
    connection.get(b"large")
    assert json.loads(run(*top, "--json"))["hot_keys_by_bytes"][0]["key"] == "large"
    connection.get(b"large")
    assert "iB  large" in run(*top)
