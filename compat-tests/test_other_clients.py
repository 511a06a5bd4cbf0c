"""The clients of PHP, Ruby, Java, Node and Rust. The checks are in clients/."""

import pytest

from harness import free_ports
from harness.clients import client_passes

both_protocols = pytest.mark.parametrize("protocol", ["text", "binary"])


@both_protocols
def test_php_memcached(server, protocol):
    assert client_passes("php", "memcached", server.host, server.port, protocol)


def test_php_get_all_keys(start, target):
    # memcached's cachedump shows only its cold list, so it is given a single one.
    server = start(*(["-o", "no_lru_maintainer"] if target == "memcached" else []))
    assert client_passes("php", "all_keys", server.host, server.port)


def test_php_memcache(server):
    assert client_passes("php", "memcache", server.host, server.port, 0)


@pytest.mark.parametrize("handler", ["memcached", "memcache"])
def test_php_sessions(server, handler):
    assert client_passes("php", "session", server.host, server.port, handler)


def test_dalli(server):
    assert client_passes("ruby", server.endpoint)


@both_protocols
def test_spymemcached(server, protocol):
    assert client_passes("java", server.endpoint, protocol)


@pytest.mark.parametrize("package", ["memjs", "memcached"])
def test_node(server, package):
    assert client_passes("node", package, server.endpoint)


@pytest.mark.parametrize("protocol", ["ascii", "binary"])
def test_rust_memcache(server, protocol):
    assert client_passes("rust", f"memcache://{server.endpoint}?protocol={protocol}&tcp_nodelay=true")


@pytest.mark.targets("memcached", "micad")
def test_php_memcache_over_udp(start):
    udp_port = free_ports()
    server = start("-U", udp_port)
    assert client_passes("php", "memcache", server.host, server.port, udp_port)


@pytest.mark.targets("memcached", "micad")
def test_rust_memcache_over_udp(start):
    udp_port = free_ports()
    server = start("-U", udp_port)
    assert client_passes("rust", f"memcache+udp://{server.host}:{udp_port}")
