#!/usr/bin/python3
"""Pools as earlier releases left them, and what they must hold. Run this to add today's:

    tests/system/pool_samples.py NAME

A sample is never made again, so what it holds must never change.
"""

import json
import sys
from pathlib import Path

from harness import KIB, MIB, TIB, Host, wait_until

FOLDER = Path(__file__).resolve().parent / "samples"
BLOCK = 4 * KIB
BOOT_ID_BYTES = 36


def blocks(label, count):
    """All differ, and yet they compress to almost nothing."""
    return b"".join(f"{label} {number}".encode().ljust(BLOCK) for number in range(count))


COMMON = blocks("common", 300)
LATE = blocks("late", 8)

# For each volume: its size, and what lies at which offset.
VOLUMES = {
    "vm": (8 * MIB, {0: blocks("newer", 2) + bytes(BLOCK) + COMMON[3 * BLOCK:], 4 * MIB: LATE}),
    "snapshot": (8 * MIB, {0: COMMON, 4 * MIB: bytes(len(LATE))}),
    "größer": (4 * TIB, {0: bytes(MIB), 3 * TIB: COMMON}),
    "private": (8 * MIB, {BLOCK: COMMON}),
}
STORED_BLOCKS = 300 + 300 + 2 + 8


def configure(host, disk=None):
    host.configure(disk or host.folder / "disk.img", host.folder / "ssd.img")


def member_paths(value, path=""):
    """Names every member of a JSON value, as in `.pools[].cache.state`."""
    if isinstance(value, list):
        return set().union(*(member_paths(each, path + "[]") for each in value))
    if isinstance(value, dict):
        return {path}.union(*(member_paths(each, f"{path}.{key}") for key, each in value.items()))
    return {path}


def offered_members(host):
    handle = host.connect("main/vm")
    handle.pread(BLOCK, 0)
    return member_paths({"status": host.status(), "volumes": list(host.volumes().values())})


def stock(host):
    """Writes all but LATE. Returns a handle to "vm", and the file that makes the disk fail."""
    broken = host.folder / "broken"
    disk, _ = host.nbdkit("disk", "--filter=error", "file", host.sparse_file("disk.img", 32 * MIB),
                          "error-rate=1", f"error-file={broken}")
    host.sparse_file("ssd.img", 32 * MIB)
    configure(host, disk)
    host.start_with_volumes(vm=VOLUMES["vm"][0], größer=VOLUMES["größer"][0])
    host.ctl("volume", "create", "--no-dedup", "main/private", VOLUMES["private"][0])
    for name, offset in ("vm", 0), ("größer", 3 * TIB), ("private", BLOCK):
        host.connect(f"main/{name}").pwrite(COMMON, offset)
    host.ctl("volume", "snapshot", "main/vm", "main/snapshot")
    host.restart()
    handle = host.connect("main/vm")
    handle.pwrite(blocks("newer", 2), 0)
    handle.trim(BLOCK, 2 * BLOCK)
    wait_until(lambda: handle.pread(MIB, 0) and host.pool()["cache"]["hit_blocks"], "a cache hit")

    def flush_goes_to_the_ssd():
        handle.pwrite(blocks("newer", 2), 0)
        handle.flush()
        return host.pool()["cache"]["dirty_bytes"]

    wait_until(flush_goes_to_the_ssd, "the cache to take writes")
    return handle, broken


def disk_lacks_late(host):
    return LATE[:BLOCK] not in (host.folder / "disk.img").read_bytes()


def stopped(host, handle, broken):
    host.stop()
    return True


def killed(host, handle, broken):
    """LATE is in the rescue file alone, unless a commit came first."""
    host.kill()
    with open(host.run_dir / "main.rescue", "r+b") as rescue:
        rescue.write(bytes(BOOT_ID_BYTES))
    return disk_lacks_late(host)


def power_cut(host, handle, broken):
    """LATE is on the SSD alone, unless a commit came first."""
    handle.flush()
    broken.touch()
    is_dirty = host.pool()["cache"]["dirty_bytes"] > 0
    host.kill()
    (host.run_dir / "main.rescue").unlink()
    return is_dirty and disk_lacks_late(host)


def save(host, path):
    names = "disk.img", "ssd.img", "run/main.rescue", "members.json"
    host.run("tar", "-cJf", path, "--sparse", "--numeric-owner", "--mtime=@0",
             *(name for name in names if (host.folder / name).exists()))


def make(path, end):
    while not path.exists():
        host = Host()
        try:
            handle, broken = stock(host)
            (host.folder / "members.json").write_text(json.dumps(sorted(offered_members(host))))
            handle.pwrite(LATE, 4 * MIB)
            if end(host, handle, broken):
                save(host, path)
        finally:
            host.close()


def unpack(host, path):
    host.run("tar", "-xf", path)
    if (host.run_dir / "main.rescue").exists():
        host.run_dir.chmod(0o700)
        with open(host.run_dir / "main.rescue", "r+b") as rescue:
            rescue.write(Path("/proc/sys/kernel/random/boot_id").read_bytes()[:BOOT_ID_BYTES])
    configure(host)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for ending in stopped, killed, power_cut:
        make(FOLDER / f"{sys.argv[1]}-{ending.__name__.replace('_', '-')}.tar.xz", ending)
