#!/usr/bin/python3
"""The cache in real time: fio, the real daemon, and nbdkit's delay filter as the disk.

The disk serves one request at a time, in 8 ms and at 150 MB/s. The filter cannot delay a flush,
which favours the pool without a cache. The SSD is an nbdkit in memory.
Name sections (writes, appends, storm, scan) to run only those.
"""

import json
import random
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from harness import BIN_DIR, GIB, KIB, MIB, Host  # noqa: E402
from targets import finish, judge  # noqa: E402

BLOCK = 4 * KIB
CHUNK_BYTES = 512 * KIB
CACHE_BYTES = 32 * MIB
SLOW_DISK = ["serialize=all-requests", "rdelay=8ms", "wdelay=8ms", "rate=1200000000",
             "burstiness=0.001"]


def show(name, value, unit, least=None, most=None):
    target = f"at least {least}" if least else f"at most {most}" if most else ""
    target += judge(name, not (least and value < least or most and value > most))
    print(f"  {name:<58} {value:>10.2f} {unit:<9} {target}".rstrip(), flush=True)


def count_erases(size, requests):
    """On the flash model, which starts full. A request is a kind, an offset and a length."""
    lines = "".join(f"{kind} {offset} {length}\n" for kind, offset, length in requests)
    return int(subprocess.check_output([BIN_DIR.parent / "tests/bench/flash_erases", str(size)],
                                       input=lines, text=True))


def fio(host, *jobs):
    """Each job has a volume, and fio's options. Returns fio's report of each."""
    command = ["fio", "--ioengine=nbd", "--thread", "--refill_buffers", "--randrepeat=0",
               "--output-format=json", "--output=fio.json"]
    for volume, options in jobs:
        command += [f"--name={volume}", f"--uri={host.uri(f'main/{volume}')}",
                    *(f"--{key}={value}" for key, value in options.items())]
    host.run(*command)
    output = (host.folder / "fio.json").read_text()
    return json.loads(output[output.index("{"):])["jobs"]


def requests_in(log):
    """The kind, offset and length of each request in the file of nbdkit's log filter."""
    found = re.findall(r" (\w+) id=\d+ offset=(\w+) count=(\w+)", log.read_text())
    return [(kind, int(offset, 16), int(length, 16)) for kind, offset, length in found]


@contextmanager
def slowed_pool(cache_bytes, contents=None, logs_ssd=False):
    """`contents` gives volumes and how much data each has, written before the disk is slowed."""
    host = Host()
    try:
        ssd = ["--filter=log", "memory", f"logfile={host.folder}/ssd.requests"] if logs_ssd \
            else ["memory"]
        ssd = cache_bytes and host.nbdkit("ssd", *ssd, f"size={cache_bytes}")[0]
        host.configure(8 * GIB, ssd, memory="256MiB")
        host.start_with_volumes(**{name: "1GiB" for name in contents or ["vm"]})
        for name, size in (contents or {}).items():
            fio(host, (name, {"rw": "write", "bs": MIB, "size": size}))
        host.stop()
        disk, _ = host.nbdkit("disk", "--filter=noparallel", "--filter=log", "--filter=delay",
                              "--filter=rate", "file", host.folder / "disk.img", *SLOW_DISK,
                              f"logfile={host.folder}/disk.requests")
        host.configure(disk, ssd, memory="256MiB")
        host.start()
        yield host
    finally:
        host.close()


def write_blocks(host, count):
    """Returns the rate."""
    report, = fio(host, ("vm", {"rw": "randwrite", "bs": BLOCK, "size": GIB, "fsync": 1,
                                "io_size": count * BLOCK}))
    return report["write"]["iops"]


def writes():
    print("4 KiB random writes, each flushed, with the disk alone and with a cache of 32 MiB")
    with slowed_pool(None) as host:
        plain = write_blocks(host, 200)
    with slowed_pool(CACHE_BYTES) as host:
        blocks = CACHE_BYTES // BLOCK
        fresh, _, later = (write_blocks(host, count) for count in (blocks // 2, 2 * blocks, blocks))
    show("no cache", plain, "writes/s")
    show("fresh cache", fresh, "writes/s")
    show("  against no cache", fresh / plain, "times", least=20)
    show("after twice the cache's size", later, "writes/s")
    show("  against no cache", later / plain, "times", least=10)


def appends():
    with slowed_pool(CACHE_BYTES, logs_ssd=True) as host:
        formatting = len(requests_in(host.folder / "ssd.requests"))
        count = 3 * CACHE_BYTES // BLOCK
        write_blocks(host, count)
        host.stop()
        requests = requests_in(host.folder / "ssd.requests")
        ends, written, continuing = {}, 0, 0
        for kind, offset, length in requests:
            chunk = offset // CHUNK_BYTES
            if kind == "Write":
                written += length
                continuing += length * (ends.get(chunk) == offset)
                ends[chunk] = offset + length
            elif kind == "Trim":
                ends[chunk] = offset
    show("SSD bytes that continue their chunk", 100 * continuing / written, "%", least=99)
    offsets = random.Random(1).choices(range(0, CACHE_BYTES, BLOCK), k=count)
    in_place = count_erases(CACHE_BYTES, (("Write", offset, BLOCK) for offset in offsets))
    show("erases, against as many writes in place",
         100 * count_erases(CACHE_BYTES, requests[formatting:]) / in_place, "%", most=44)


def storm():
    print("Twenty clones read the same 200 MiB at once")
    with slowed_pool(GIB // 2, {"image": 200 * MIB}) as host:
        clones = [f"clone{number}" for number in range(20)]
        for clone in clones:
            host.ctl("volume", "clone", "main/image", f"main/{clone}")
        log = host.folder / "disk.requests"
        earlier = len(requests_in(log))
        fio(host, *((clone, {"rw": "read", "bs": MIB, "size": 200 * MIB}) for clone in clones))
        read = sum(length for kind, _, length in requests_in(log)[earlier:] if kind == "Read")
    show("the disk reads it", read / (200 * MIB), "times", most=2.5)


def scan():
    print("A scan of ten times the cache, beside a hot set of three quarters of it")
    hot_bytes, scan_bytes = CACHE_BYTES * 3 // 4, 10 * CACHE_BYTES
    hot = {"rw": "randread", "bs": BLOCK, "size": hot_bytes}
    scanning = ("scanned", {"rw": "read", "bs": MIB, "size": scan_bytes, "exitall": 1})
    with slowed_pool(CACHE_BYTES, {"hot": hot_bytes, "scanned": scan_bytes}) as host:
        def disk_reads():
            return sum(kind == "Read" and length == BLOCK
                       for kind, _, length in requests_in(host.folder / "disk.requests"))

        def read_hot_set(options, *beside):
            """The store's reads of its own pages count as misses too."""
            before = disk_reads()
            reads = fio(host, ("hot", {**hot, **options}), *beside)[0]["read"]
            return 100 - 100 * (disk_reads() - before) / reads["total_ios"], reads

        for _ in range(3):
            fio(host, ("hot", {**hot, "bs": 256 * KIB}))
        hits, _ = read_hot_set({})
        during, reads = read_hot_set({"time_based": 1, "runtime": 100, "thinktime": 500}, scanning)
        after, _ = read_hot_set({})
    show("hits before", hits, "%")
    show("lost during the scan", hits - during, "points", most=5)
    show("lost after it", hits - after, "points", most=5)
    show("p99 of the hot reads meanwhile, in misses of 8 ms",
         reads["clat_ns"]["percentile"]["99.000000"] / 8e6, "misses", most=0.5)


for section in writes, appends, storm, scan:
    if len(sys.argv) == 1 or section.__name__ in sys.argv:
        section()
finish()
