"""Python's memcached clients, each through its own API."""

import bmemcached
import memcache
import meta_memcache as meta
import pylibmc
import pymemcache
import pytest
from django.core.cache.backends.memcached import PyLibMCCache, PyMemcacheCache

MANY = {f"many:{number}": f"value {number}" for number in range(300)}
LARGE = bytes(range(256)) * 3500


def test_pymemcache(server):
    client = pymemcache.Client(server.address, encoding="utf-8", no_delay=True)
    for number in range(200):
        client.set("last", number)  # With noreply, which is the default.
        assert client.get("last") == b"%d" % number

    assert client.set_many(MANY) == []
    assert client.get_many([*MANY, "absent"]) == {key: value.encode() for key, value in MANY.items()}
    client.set("large", LARGE)
    assert client.get("large") == LARGE

    assert client.add("k", "b", noreply=False) and not client.add("k", "x", noreply=False)
    client.append("k", "c")
    client.prepend("k", "a")
    value, cas = client.gets("k")
    assert value == b"abc"
    assert [client.cas(key, "7", cas) for key in ("k", "k", "absent")] == [True, False, None]
    assert (client.incr("k", 5), client.decr("k", 20), client.incr("absent", 1)) == (12, 0, None)
    assert client.touch("k", 100, noreply=False) and client.delete("k", noreply=False)

    assert client.stats()[b"cmd_set"] >= 500
    assert client.stats("settings")[b"item_size_max"] == 1 << 20
    assert client.version().startswith(b"1.6.")
    client.flush_all()
    assert client.get("last") is None


def test_python_memcached(server):
    client = memcache.Client([server.endpoint], cache_cas=True, socket_timeout=30)
    assert client.set("object", {"a": [1, 2]}) and client.get("object") == {"a": [1, 2]}
    assert client.set_multi(MANY) == [] and client.get_multi(MANY) == MANY
    assert client.set("count", 9) and client.incr("count") == 10 and client.decr("count", 3) == 7
    assert client.gets("count") == 7
    assert client.cas("count", 8) and not client.cas("count", 9)
    assert client.touch("count", 100)
    assert client.delete("count") and client.get("count") is None
    assert client.delete_multi(list(MANY), time=0) and client.get_multi(MANY) == {}
    assert int(client.get_stats()[0][1]["curr_items"]) == 1
    assert client.get_slab_stats()[0][1]


@pytest.mark.parametrize("binary", [False, True], ids=["text", "binary"])
def test_pylibmc(server, binary):
    client = pylibmc.Client([server.endpoint], binary=binary, behaviors={"cas": True, "tcp_nodelay": True})
    assert client.set_multi(MANY) == [] and client.get_multi([*MANY, "absent"]) == MANY
    assert client.set("large", LARGE) and client.get("large") == LARGE
    assert client.add("k", "b") and not client.add("k", "x") and client.replace("k", "b")
    assert client.append("k", "c") and client.prepend("k", "a")
    value, cas = client.gets("k")
    assert value == "abc"
    assert client.cas("k", 1, cas) and not client.cas("k", 2, cas)
    assert client.incr("k", 41) == 42
    with pytest.raises(pylibmc.NotFound):
        client.incr("absent")
    with pytest.raises(pylibmc.TooBig):
        client.set("large", bytes(2 << 20))
    assert client.touch("k", 100) and client.delete("k") and not client.delete("k")
    assert int(client.get_stats()[0][1]["curr_items"]) == len(MANY)
    assert client.flush_all() and client.get_multi(list(MANY)) == {}


def test_python_binary_memcached(server):
    # It logs in first, and carries on when the server does not know SASL.
    client = bmemcached.Client([server.endpoint], "nobody", "nothing", socket_timeout=30)
    assert client.set("a key with spaces", "v") and client.get("a key with spaces") == "v"
    assert client.set_multi(MANY) == [] and client.get_multi([*MANY, "absent"]) == MANY
    assert client.get_multi(["absent", "many:1"]) == {"many:1": "value 1"}
    assert not client.add("many:1", "x") and client.replace("many:1", "y")
    value, cas = client.gets("many:1")
    assert value == "y"
    assert client.cas("many:1", "z", cas) and not client.cas("many:1", "w", cas)
    assert [client.incr("count", 5), client.incr("count", 5), client.decr("count", 2)] == [0, 5, 3]
    assert client.delete_multi(list(MANY)) and client.get_multi(list(MANY)) == {}
    assert int(client.stats()[server.endpoint]["curr_items"]) == 2


@pytest.fixture
def meta_client(server):
    pools = meta.connection_pool_factory_builder(connection_timeout=30, recv_timeout=30)
    return meta.CacheClient.cache_client_from_servers([meta.ServerAddress(server.host, server.port)], pools)


def test_meta_memcache(meta_client):
    client = meta_client
    for key, value in MANY.items():
        client.set(key, value, ttl=100, no_reply=True)
    assert client.multi_get(list(MANY)) == {meta.Key(key): value for key, value in MANY.items()}
    assert client.set("clé à espaces", [1, 2], ttl=100) and client.get("clé à espaces") == [1, 2]

    _, cas = client.get_cas("many:1")
    assert client.set("many:1", "new", ttl=100, cas_token=cas)
    assert not client.set("many:1", "late", ttl=100, cas_token=cas)
    assert not client.refill("many:1", "refilled", ttl=100)
    assert client.get("many:1", touch_ttl=500) == "new"
    assert client.delete("many:1") and not client.delete("many:1") and not client.touch("many:1", 5)

    counts = [
        client.delta_initialize_and_get("count", 2, initial_value=10, initial_ttl=100) for _ in range(2)
    ]
    assert counts == [10, 12] and client.delta_and_get("count", -5) == 7


def test_meta_memcache_gives_a_lease_to_one_reader(meta_client):
    policy = meta.LeasePolicy(miss_retries=2)
    waits = []

    def fill_while_the_loser_waits(seconds):
        waits.append(seconds)
        meta_client.set("k", "filled", ttl=100)

    assert meta_client.get_or_lease("k", policy, lease_wait_fn=fill_while_the_loser_waits) is None
    assert not waits
    assert meta_client.get_or_lease("k", policy, lease_wait_fn=fill_while_the_loser_waits) == "filled"
    assert len(waits) == 1


def test_meta_memcache_serves_a_stale_value_while_one_reader_refreshes_it(meta_client):
    meta_client.set("k", "old", ttl=100)
    meta_client.delete("k", stale_policy=meta.StalePolicy(mark_stale_on_deletion_ttl=100))
    assert [meta_client.get("k") for _ in range(3)] == [None, "old", "old"]

    meta_client.set("k", "new", ttl=100)
    early = meta.RecachePolicy(ttl=500)
    assert [meta_client.get("k", recache_policy=early) for _ in range(3)] == [None, "new", "new"]


@pytest.mark.parametrize("backend", [PyMemcacheCache, PyLibMCCache])
def test_django(server, backend):
    cache = backend(server.endpoint, {})
    cache.set("object", {"a": 1})
    assert cache.get("object") == {"a": 1} and not cache.add("object", 2)
    assert cache.get_or_set("count", 1) == 1 and cache.incr("count", 9) == 10 and cache.decr("count") == 9
    with pytest.raises(ValueError):
        cache.incr("absent")
    assert cache.set_many(MANY) == [] and cache.get_many(MANY) == MANY

    if backend is PyMemcacheCache:  # pylibmc itself refuses the -1 that Django makes of this.
        cache.set("at-once", "v", timeout=0)
    cache.set("in-a-year", "v", timeout=365 * 24 * 3600)
    cache.set("never", "v", timeout=None)
    assert cache.get_many(["at-once", "in-a-year", "never"]) == {"in-a-year": "v", "never": "v"}
    assert cache.touch("never", timeout=100) and not cache.touch("absent")

    assert cache.delete("object") and not cache.delete("object")
    cache.clear()
    assert not cache.has_key("count")
