"""What goes through files: the snapshot of a warm restart, and the flash tier."""

import mmap
import os
import random
import shutil
import signal
import socket
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .loads import Load
from .page import Section, microseconds, table, times, versus
from .rig import LOOPBACK, Failure, Rig, Server, rate

MEBIBYTE = 1 << 20
FILE_BYTES = 1 << 30
BLOCK_BYTES = 4096
Start = Callable[..., Server]


def restart(rig: Rig) -> Section:
    """the time and the memory that -e takes"""
    rows = []
    for place, keys, value_bytes in [
        ("tmpfs", 3_000_000, 100),
        ("tmpfs", 30_000_000, 100),
        ("tmpfs", 1_000_000, 1000),
        ("disk", 1_000_000, 1000),
    ]:
        load = Load(1, 1, 1, 100, keys, value_bytes)
        with tempfile.TemporaryDirectory(dir="/dev/shm" if place == "tmpfs" else rig.directory) as directory:
            limit_mib = rig.sized(keys) * (value_bytes + 50) // MEBIBYTE + 8
            save, restore, peak_bytes = _round_trip(rig, rig.micad, Path(directory), limit_mib, load)
            theirs = ""
            if keys == 3_000_000:
                _, (wall, cpu), _ = _round_trip(rig, rig.memcached, Path(directory), 2 * limit_mib, load)
                theirs = f"{wall:.2f} s ({cpu:.2f})"
        ours = [f"{wall:.2f} s ({cpu:.2f})" for wall, cpu in (save, restore)]
        peak = times(peak_bytes / MEBIBYTE / limit_mib) if place == "tmpfs" else ""
        rows.append([f"{keys:,} of {value_bytes:,} bytes", place, *ours, theirs, peak])
    heading = ["Values", "File on", "Save (CPU)", "Start (CPU)", "memcached's start", "Peak, of `-m`"]
    return Section(table(heading, rows, labels=2))


def flash(rig: Rig) -> Section:
    """what the flash tier holds, beside extstore"""
    rows = []
    for value_bytes in 1000, 10_000, 100_000, 1_500_000:
        figures = [_holding(rig, start, value_bytes) for start in (rig.micad, rig.memcached)]
        rows.append([f"{value_bytes:,}", *(" / ".join(pair) for pair in zip(*figures, strict=True))])
    heading = [
        "Value bytes",
        "Lost of 400 MB",
        "Held after 3 GiB more",
        "Resident MiB",
        "Left after overwrites",
    ]
    return Section(table(heading, rows))


def flash_reads(rig: Rig) -> Section:
    """the time of a get from flash, and what it costs other gets"""
    cold, hot = Load(1, 1, 1, 100, 600_000, 1000), Load(16, 1, 1, 100, 10_000, 64)
    server = _with_flash(rig, rig.micad, "ext_recache_rate=0")
    cold.fill(rig, server)
    # The oldest half is on flash.
    reader = Load(1, 1, 1, 100, 300_000, 1000)
    hot_keys = ["--key-bytes", 17, "--keys", hot.keys, "--value-bytes", hot.value_bytes]
    rig.bench("tcp", "--server", server.address, *hot_keys, "--seconds", 0)

    def from_memory(connections: int) -> float:
        flags = ["--connections", connections, "--get-percent", 100, "--no-fill", "--seconds", rig.seconds]
        return rate(rig.bench("tcp", "--server", server.address, *hot_keys, *flags))

    def beside_a_reader() -> float:
        with ThreadPoolExecutor() as pool:
            other = pool.submit(reader.run, rig, server, rig.seconds)
            return (from_memory(hot.connections), other.result())[0]

    sides: dict[str, Callable[[], float]] = {
        "raw": lambda: _direct_read_rate(rig.directory / "flash", rig.sized(300_000_000), rig.seconds),
        "memory": lambda: from_memory(1),
        "flash": lambda: rate(reader.run(rig, server, rig.seconds)),
        "alone": lambda: from_memory(hot.connections),
        "beside": beside_a_reader,
    }
    rates = rig.alternate(sides, lambda side: side())
    micros = {name: [1e6 / each for each in rates[name]] for name in ("raw", "memory", "flash")}
    flash_us, raw_us, memory_us = (microseconds(micros[name]) for name in ("flash", "raw", "memory"))
    beside, alone, kept = versus(rates["beside"], rates["alone"])
    return Section(
        f"A get from flash takes {flash_us}, a direct read of 4 KiB {raw_us} and a get from memory "
        f"{memory_us}. Sixteen connections that get from memory reach {beside} while another reads from "
        f"flash, and {alone} alone: {kept}."
    )


def _round_trip(
    rig: Rig, start: Start, directory: Path, limit_mib: int, load: Load
) -> tuple[tuple[float, float], tuple[float, float], int]:
    """The wall and CPU seconds of a stop and of the next start, and the peak of process and file."""
    flags = ["-m", limit_mib, "-t", 2, "-e", directory / start.__name__]
    with rig.scope():
        server = start(*flags, cpus=rig.both_cpus)
        load.fill(rig, server)
        process, others_bytes = server.process, shutil.disk_usage(directory).used
        began, cpu_before, peak_bytes = time.monotonic(), process.cpu_seconds(), 0
        process.child.send_signal(signal.SIGUSR1)
        while not (ended := os.wait4(process.child.pid, os.WNOHANG))[0]:
            file_bytes = shutil.disk_usage(directory).used - others_bytes
            peak_bytes = max(peak_bytes, process.resident_bytes() + file_bytes)
            time.sleep(0.005)
        save = time.monotonic() - began, ended[2].ru_utime + ended[2].ru_stime - cpu_before
        # memcached refuses a file from the same second.
        time.sleep(1.1)

        began = time.monotonic()
        server = start(*flags, cpus=rig.both_cpus)
        restore = time.monotonic() - began, server.process.cpu_seconds()
        if load.run(rig, server, 0.2)["hit_ratio"] < 1:
            raise Failure(f"items were lost:\n{server.process.output()}")
        return save, restore, peak_bytes


def _with_flash(rig: Rig, start: Start, *options: str) -> Server:
    path = rig.directory / "flash"
    path.unlink(missing_ok=True)
    words = ",".join([f"ext_path={path}:{FILE_BYTES // MEBIBYTE}m", *options])
    return start("-m", 64, "-I", "2m", "-o", words, cpus=rig.both_cpus)


def _holding(rig: Rig, start: Start, value_bytes: int) -> list[str]:
    def items(total_bytes: float, key_bytes: int = 20) -> list[object]:
        keys = rig.sized(int(total_bytes) // value_bytes)
        return [
            "--server",
            server.address,
            "--keys",
            keys,
            "--key-bytes",
            key_bytes,
            "--value-bytes",
            value_bytes,
        ]

    with rig.scope():
        server = _with_flash(rig, start)
        burst = rig.bench("memory", *items(400e6))
        held = rig.bench("memory", *items(3 * FILE_BYTES, 21))["items"]
        resident_mib = server.process.resident_bytes() / MEBIBYTE
    with rig.scope():
        left = _left_after_overwrites(
            _with_flash(rig, start), rig.sized(150_000_000 // value_bytes), value_bytes
        )
    return [
        f"{1 - burst['items'] / burst['written']:.0%}",
        f"{held:,.0f}",
        f"{resident_mib:.0f}",
        f"{left:.0%}",
    ]


def _left_after_overwrites(server: Server, keys: int, value_bytes: int) -> float:
    """extstore refuses some of these writes, at which `mica bench tcp` would stop."""
    cold = [b"%020d" % number for number in range(2 * keys)]
    hot = [b"%021d" % number for number in range(keys)]
    sample, batch = cold[:: max(1, len(cold) // 2000)], max(1, 100_000 // value_bytes)
    with (
        socket.create_connection((LOOPBACK, server.port), timeout=60) as stream,
        stream.makefile("rb") as replies,
    ):
        stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        order = cold + 10 * hot
        for first in range(0, len(order), batch):
            some = order[first : first + batch]
            sets = (b"set %s 0 0 %d\r\n%s\r\n" % (key, value_bytes, key.ljust(value_bytes)) for key in some)
            stream.sendall(b"".join(sets))
            for _ in some:
                replies.readline()

        hits = 0
        for key in sample:
            stream.sendall(b"get %s\r\n" % key)
            if replies.readline() != b"END\r\n":
                if replies.read(value_bytes + 7) != key.ljust(value_bytes) + b"\r\nEND\r\n":
                    raise Failure(f"{key!r} has a wrong value")
                hits += 1
    return hits / len(sample)


def _direct_read_rate(path: Path, span_bytes: int, seconds: float) -> float:
    descriptor, buffer = os.open(path, os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, BLOCK_BYTES)
    began, reads = time.monotonic(), 0
    while (elapsed := time.monotonic() - began) < seconds:
        os.preadv(descriptor, [buffer], random.randrange(span_bytes // BLOCK_BYTES) * BLOCK_BYTES)
        reads += 1
    os.close(descriptor)
    return reads / elapsed
