"""A pool whose data is scattered and lies at the end of its device, and a disk that can be slow."""

import os
import random
import subprocess
from contextlib import contextmanager

from harness import KIB, MIB, PATIENCE, assert_equal, random_bytes, wait_until

BLOCK = 4 * KIB
POOL_BYTES = 128 * MIB
SHRUNK_BYTES = 80 * MIB
VOLUME_BYTES = 8 * MIB


def jobs(host):
    return {job["kind"]: job for job in host.pool()["jobs"]}


class AgedPool:
    """Starts the configured pool, and knows what its volumes must hold."""

    def __init__(self, host):
        self.host, self.chance = host, random.Random(1)
        host.start_with_volumes(vm=VOLUME_BYTES)
        host.ctl("volume", "create", "main/ballast", SHRUNK_BYTES, "--no-dedup")
        with self._connect("ballast") as handle:
            for offset in range(0, SHRUNK_BYTES - 8 * MIB, 8 * MIB):
                handle.pwrite(b"b" * 8 * MIB, offset)
        self.volumes = {"vm": bytearray(VOLUME_BYTES)}
        self.scatter()
        host.ctl("volume", "snapshot", "main/vm", "main/snapshot")
        self.volumes["snapshot"] = bytes(self.volumes["vm"])
        self.scatter(VOLUME_BYTES // BLOCK // 2)
        host.await_idle("main/ballast")
        host.ctl("volume", "delete", "main/ballast")
        wait_until(lambda: "delete" not in jobs(host), "the ballast to go")

    @contextmanager
    def _connect(self, name):
        handle = self.host.connect(f"main/{name}")
        yield handle
        handle.flush()
        handle.shutdown()

    def scatter(self, count=VOLUME_BYTES // BLOCK):
        """Overwrites that many blocks of "vm", in a random order."""
        with self._connect("vm") as handle:
            for offset in self.chance.sample(range(0, VOLUME_BYTES, BLOCK), count):
                handle.pwrite(data := self.chance.randbytes(BLOCK), offset)
                self.volumes["vm"][offset:offset + BLOCK] = data

    def add_volume(self, name, size):
        self.host.ctl("volume", "create", f"main/{name}", size)
        self.volumes[name] = random_bytes(size, name)
        with self._connect(name) as handle:
            for offset in range(0, size, MIB):
                handle.pwrite(self.volumes[name][offset:offset + MIB], offset)

    def assert_intact(self):
        for name, data in self.volumes.items():
            with self._connect(name) as handle:
                for offset in range(0, len(data), MIB):
                    assert handle.pread(MIB, offset) == data[offset:offset + MIB], (name, offset)

    def assert_consistent(self):
        """Leaves tapdisk stopped."""
        self.assert_intact()
        self.host.ctl("pool", "scrub", "main")
        assert_equal([self.host.pool()[key] for key in ("checksum_errors", "damaged_blocks")],
                     [0, 0])
        self.host.stop()
        self.host.ctl("pool", "check", "-c", self.host.config, "main")

    @contextmanager
    def verified_io(self):
        """fio writes and verifies another volume, in one pass after another, until the end."""
        host = self.host
        if "main/busy" not in host.volumes():
            host.ctl("volume", "create", "main/busy", "2MiB")
        stop = host.folder / "stop"
        stop.unlink(missing_ok=True)
        before = (host.guest("busy") or {}).get("written_bytes", 0)
        passes = host.spawn("sh", "-ec", """
            until [ -e stop ]; do
                fio --name=busy --ioengine=nbd --uri="$0" --thread --rw=randwrite --bs=4k \\
                    --iodepth=8 --fsync=64 --rate_iops=2000 --verify_state_save=0 --minimal \\
                    --verify=pattern --verify_pattern="\\"$(date +%N)\\"%o"
            done""", host.uri("main/busy"))
        wait_until(lambda: (host.guest("busy") or {}).get("written_bytes", 0) > before, "fio")
        yield
        stop.touch()
        assert_equal(passes.wait(PATIENCE), 0)


class SlowDisk:
    """Configures the pool on an NBD server whose requests take time, as a hard disk's do."""

    def __init__(self, host, defrag="off", **settings):
        self.host = host
        self.file = host.sparse_file("disk.img", POOL_BYTES)
        self.rate = host.folder / "rate"
        self.speed_up()
        self.start()
        host.configure(self.uri, defrag=defrag, **settings)

    def start(self):
        self.uri, self.server = self.host.nbdkit(
            "disk", "--filter=rate", "--filter=delay", "file", self.file, "rdelay=2ms",
            "wdelay=2ms", f"rate-file={self.rate}")

    def kill(self):
        self.server.kill()
        self.server.wait()

    def cut(self, size):
        self.kill()
        os.truncate(self.file, size)
        self.start()

    def _set_rate(self, bits_per_second):
        (new := self.rate.with_suffix(".new")).write_text(str(bits_per_second))
        new.rename(self.rate)

    def speed_up(self):
        self._set_rate(0)

    def watch(self, kind, *operands):
        """Starts that command of tap-ctl."""
        process = subprocess.Popen(["tap-ctl", "pool", kind, "main", *map(str, operands)],
                                   env=self.host.environment, stdout=subprocess.PIPE,
                                   stderr=subprocess.STDOUT, text=True)
        self.host.defer(lambda: (process.kill(), process.communicate()))
        return process

    def begin_slowly(self, kind, *operands):
        """Returns the command once its job is under way, on a disk too slow for it to end soon."""
        self._set_rate(8 * MIB)
        written = self.file.stat().st_mtime_ns
        process = self.watch(kind, *operands)
        wait_until(lambda: kind in jobs(self.host) and self.file.stat().st_mtime_ns > written,
                   f"the {kind} to write")
        return process

    def begin_moving(self, kind, *operands):
        """Returns as soon as some data has moved, which is most likely long before the end."""
        self._set_rate(8 * 8 * MIB)
        moved = self.host.pool()["moved_bytes"]
        self.watch(kind, *operands)
        wait_until(lambda: self.host.pool()["moved_bytes"] > moved, f"the {kind} to move data")


def outcome(process):
    output = process.communicate(timeout=PATIENCE)[0]
    return process.returncode, output
