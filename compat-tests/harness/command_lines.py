"""Seeded command lines from memcached's flags, written as sloppily as people write them.

Every line begins with a loopback `-l`, and every further `-l` is loopback too.
"""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

LONG_NAMES = {
    "a": "unix-mask", "A": "enable-shutdown", "b": "listen-backlog", "B": "protocol", "c": "conn-limit",
    "C": "disable-cas", "e": "memory-file", "f": "slab-growth-factor", "F": "disable-flush-all",
    "I": "max-item-size", "l": "listen", "L": "enable-largepages", "m": "memory-limit",
    "M": "disable-evictions", "n": "slab-min-size", "N": "napi-ids", "o": "extended", "p": "port",
    "r": "enable-coredumps", "R": "max-reqs-per-event", "s": "unix-socket", "S": "enable-sasl",
    "t": "threads", "u": "user", "U": "udp-port", "v": "verbose", "W": "disable-watch",
    "X": "disable-dumping", "Y": "auth-file", "Z": "enable-ssl",
}  # fmt: skip

STRAY_WORDS = [">>", "cache.log", "2>&1", "&", "start", "", "-", "64", "$OPTIONS", "memcached"]

# What may follow a number without changing it for C's atoi.
TAILS = [".0", ".5", ",", ";", " ", "\r", "x", " # remark", " -M", "e3", "'"]


@dataclass
class Places:
    """What a line may name."""

    ports: Sequence[int]
    socket: Path
    users: Path
    certificate: Path


class Generator:
    def __init__(self, seed: int, places: Places) -> None:
        self.random = random.Random(seed)
        self.places = places

    def line(self) -> list[str]:
        words = ["-l", "127.0.0.1", "-p", str(self.places.ports[0]), "-u", "root"]
        for _ in range(self.random.randint(1, 6)):
            words += self._stray() if self.random.random() < 0.12 else self._flag()
        return words

    def _stray(self) -> list[str]:
        return [self.random.choice(STRAY_WORDS)] if self.random.random() < 0.8 else ["--", "-m", "1"]

    def _flag(self) -> list[str]:
        letter = self.random.choice([*LONG_NAMES, *"DlloooomI"])
        words = self._spell(letter, self._value(letter))
        if letter == "Z":
            words += ["-o", f"ssl_chain_cert={self.places.certificate},ssl_key={self.places.certificate}"]
        return words

    def _spell(self, letter: str, value: str | None) -> list[str]:
        long = LONG_NAMES.get(letter)
        if long and self.random.random() < 0.4:
            flag = "--" + self.random.choice([long, long[: self.random.randint(2, len(long))]])
            forms = [[flag]] if value is None else [[flag, value], [f"{flag}={value}"]]
        else:
            flag = "-" + self.random.choice(["", "", "", "v", "C"]) + letter
            forms = [[flag]] if value is None else [[flag, value], [flag, f" {value}"], [f"{flag} {value}"]]
            if value:
                forms.append([flag + value])
        return self.random.choice(forms)

    def _value(self, letter: str) -> str | None:
        pick, number, places = self.random.choice, self._number, self.places
        values: dict[str, Callable[[], str]] = {
            "a": lambda: pick(["700", "0766", "1777", "0o770", "0x1ff", "778", "-1", "rw", "66 0"]),
            "b": lambda: pick([number(128, 5000), "-1"]),
            "B": lambda: pick(["auto", "ascii", "binary"]),
            "c": lambda: number(256, 1024, 4000),
            "D": lambda: pick([":", "/", "::", "-", "=", "_x"]),
            "e": lambda: f"{places.socket}.memory",
            "f": lambda: pick(["1.25", "1.08x", "2", "1.5,"]),
            "I": lambda: pick([number(1, 2, 5) + pick("mM"), number(512, 2048) + "k", number(1 << 21), "1"]),
            "l": self._addresses,
            "m": lambda: pick([number(2, 16, 64, 1024, 1_000_000), "64m", "128MB", "512k", "0", "-1"]),
            "n": lambda: number(48, 72),
            "N": lambda: number(1),
            "o": lambda: ",".join(self._option() for _ in range(pick([0, 1, 1, 2, 3]))) + pick(["", "", ","]),
            "p": lambda: number(*places.ports),
            "R": lambda: number(1, 20, 500),
            "s": lambda: str(places.socket),
            "t": lambda: number(1, 2, 3, 8),
            "u": lambda: pick(["root", "nobody"]),
            "U": lambda: pick([number(0, *places.ports), "off", "", str(places.ports[1] + 65536)]),
            "Y": lambda: str(places.users),
        }
        return values[letter]() if letter in values else None

    def _number(self, *choices: int) -> str:
        number = self.random.choice(choices)
        forms = [f"{number}", f"+{number}", f"0{number}", f"{number}{self.random.choice(TAILS)}"]
        return self.random.choice([*forms, forms[-1]])

    def _addresses(self) -> str:
        pick, port = self.random.choice, self.places.ports[1]
        hosts = ["127.0.0.2", "127.2", "::1", "[::1]", "localhost", "127.0.0.1", "[127.0.0.2]"]
        ports = ["", "", "", f":{port}", f":+{port}", f": {port}", f":{port} ", f":{port + 65536}"]
        prefixes = ["notls:", "btls:", "proto[ascii]:", "proto[bin]:", "proto[]:", "proto[x]:", "tag[a]:"]
        entries = [
            pick([*prefixes, *[""] * 12]) + pick(hosts) + pick(ports) for _ in range(pick([0, 1, 1, 2]))
        ]
        return pick(",;").join(entries) + pick(["", "", ","])

    def _option(self) -> str:
        pick, number = self.random.choice, self._number
        plain = [
            "modern", "no_modern", "modern=yes", "maxconns_fast", "no_maxconns_fast", "track_sizes",
            "track_sizes=0", "lru_crawler", "no_lru_maintainer", "slab_automove", "slab_reassign=1",
            "no_hashexpand", "drop_privileges", "no_drop_privileges", "resp_obj_mem_limit",
            "hash_algorithm=xxh3", "slab_sizes=96-200", "slab_chunk_max=256", "ssl_session_cache",
            "ssl_kernel_tls", "ssl_ca_cert=", "ssl_ciphers=", "ssl_ciphers=HIGH", "ssl_ciphers=AES256-SHA",
            "sock_cookie_id=0", "sock_cookie_id=7", "sock_cookie_id=x", "ext_item_size=512",
            "idle_timeout=", "idle_timeout=never", "idle_timeout=-1",
        ]  # fmt: skip
        numbered = {
            "idle_timeout": (0, 60), "hashpower": (12, 16), "temporary_ttl": (30,), "ssl_verify_mode": (0, 1),
            "ssl_keyformat": (1, 3), "ssl_min_version": (0, 2, 3), "ssl_wbuf_size": (16, 64),
            "read_buf_mem_limit": (64,), "hot_lru_pct": (10,),
        }  # fmt: skip
        name = pick(list(numbered))
        return pick([pick(plain), f"{name}={number(*numbered[name])}"])
