"""Every key that nutcracker has placed is found through mica-proxy, with the flags of the guide."""

import random

import pytest
import yaml

from harness import Lab, Server, free_ports, program, run

pytestmark = pytest.mark.targets("proxy")

HASHES = ["md5", "crc32", "crc32a", "fnv1a_32", "fnv1a_64", "murmur", "one_at_a_time"]
PLACEMENTS = {"ketama": "twemproxy", "modula": "modula"}
# Out of order by any rule, and one that is named by its address.
NAMES = ["cache-10", None, "cache-9", "a-longer-name"]
WEIGHTS = [1, 2, 3, 1]


def make_keys():
    """Of every length modulo four, with bytes above 127, and with tags whole, empty and broken."""
    rng = random.Random(1)
    words = [bytes(rng.choices(range(33, 256), k=rng.randint(1, 30))) for _ in range(100)]
    shapes = [b"%s", b"user:{%s}:name", b"{}%s", b"}%s{", b"{%s}{b}", b"a$%s$b"]
    return sorted({shape % word for word in words for shape in shapes})


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("nodes"))
    yield [lab.micad("-t", 1, native=True) for _ in NAMES]
    lab.close()


@pytest.mark.parametrize("tag", [None, "{}", "$$"])
@pytest.mark.parametrize("distribution", PLACEMENTS)
@pytest.mark.parametrize("hash_name", HASHES)
def test_keys_stay_on_their_nodes(lab, nodes, tmp_path, hash_name, distribution, tag):
    port = free_ports(2)
    pool = {"listen": f"127.0.0.1:{port}", "hash": hash_name, "distribution": distribution, "servers": []}
    flags = ["--hash", hash_name, "--placement", PLACEMENTS[distribution]]
    if tag:
        pool["hash_tag"] = tag
        flags += ["--hash-tag", tag]
    for node, name, weight in zip(nodes, NAMES, WEIGHTS, strict=True):
        pool["servers"].append(f"{node.endpoint}:{weight} {name or ''}".strip())
        naming = f"name={name}" if name else f"tcp-port={node.port}"
        flags += ["--server", f"{node.native_endpoint},weight={weight},{naming}"]
    config = tmp_path / "nutcracker.yml"
    config.write_text(yaml.dump({"pool": pool}))
    theirs = Server("nutcracker", ("127.0.0.1", port))
    lab.spawn("/usr/sbin/nutcracker", "-c", config, "-a", theirs.host, "-s", port + 1, listens=theirs.address)

    keys = make_keys()
    with theirs.connect() as writer, lab.proxy([], *flags, "--node-timeout", 20).connect() as reader:
        assert reader.ask(b"flush_all") == b"OK"
        writer.send(b"".join(b"set %s 0 0 1\r\nx\r\n" % key for key in keys))
        assert {writer.line() for _ in keys} == {b"STORED"}
        assert reader.get_many(keys) == [(key, b"x") for key in keys]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--hash", "jenkins"], "one_at_a_time"),
        (["--hash-tag", "{"], "two ASCII characters"),
        (["--hash", "md5", "--placement", "rendezvous"], "a hash of its own"),
    ],
)
def test_what_cannot_be_matched_is_refused(flags, cause):
    assert cause in run(program("mica-proxy"), "--server", "127.0.0.1:1", *flags, status=2)
