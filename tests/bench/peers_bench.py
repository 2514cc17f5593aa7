#!/usr/bin/python3
"""tapdisk beside nbdkit and qemu-nbd, under fio's nbd engine, on fully written random data.

The servers take turns within each round, and every figure is the median of the rounds.
Name sections (memory, aged, guests, disk, idle) to run only those.
BENCH_SECONDS sets the length of one run, and BENCH_DISK a folder on a real disk.
"""

import json
import os
import shutil
import sys
import tempfile
import time
from collections import namedtuple
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from chart import Axis, save_chart
from measuring import cpu_seconds, written_file
from targets import finish, judge

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from harness import GIB, KIB, MIB, Host, assert_equal, wait_until  # noqa: E402

SECONDS = float(os.environ.get("BENCH_SECONDS", 1))
ROUNDS = 5
LOG_MILLISECONDS = 20
DATA_BYTES = GIB
PEERS = "nbdkit", "qemu-nbd raw", "qemu-nbd qcow2"

Workload = namedtuple("Workload", "title pattern size depth")
SMALL_READS = Workload("4 KiB random reads, depth 32", "randread", "4k", 32)
SMALL_WRITES = Workload("4 KiB random writes, depth 32", "randwrite", "4k", 32)
LONE_READS = Workload("4 KiB random reads, depth 1", "randread", "4k", 1)
LONE_WRITES = Workload("4 KiB random writes, depth 1", "randwrite", "4k", 1)
LARGE_READS = Workload("1 MiB reads, depth 8", "read", "1m", 8)
LARGE_WRITES = Workload("1 MiB writes, depth 8", "write", "1m", 8)

# Reads come first, while the data lies as it was written.
WORKLOADS = SMALL_READS, LONE_READS, LARGE_READS, LARGE_WRITES, SMALL_WRITES, LONE_WRITES

Result = namedtuple("Result", "iops mean_us p99_us cpu_us")


def memory_bytes(process, field):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * KIB


class Server:
    """Serves DATA_BYTES. Several guests each get their own part of it."""

    def __init__(self, host, process, uri):
        self.host, self.process, self.uri = host, process, uri
        self.fio(["--name=fill", f"--uri={uri}"], "--rw=write", "--bs=1m", "--iodepth=8",
                 "--refill_buffers", "--end_fsync=1")

    def uris(self, guests):
        return [self.uri] * guests

    def fio(self, jobs, *options):
        self.host.run("fio", "--ioengine=nbd", "--thread", "--group_reporting", "--randrepeat=0",
                      "--output-format=json", "--output=report", *options, *jobs)
        text = (self.host.folder / "report").read_text()
        return json.loads(text[text.index("{"):])["jobs"][0]

    def overwrite_at_random(self):
        self.fio(["--name=age", f"--uri={self.uri}"], "--rw=randwrite", "--bs=4k", "--iodepth=32",
                 "--refill_buffers", "--end_fsync=1")

    def take_logged_span(self):
        """fio adds up its jobs' rates as if they ran at once, but the last may start late."""
        log = self.host.folder / "run_iops.log"
        times = [int(line.partition(",")[0]) for line in log.read_text().splitlines()]
        log.unlink()
        return (max(times) - min(times) + LOG_MILLISECONDS) / 1000

    def measure(self, workload, guests):
        part = DATA_BYTES // guests
        jobs = [word for number, uri in enumerate(self.uris(guests))
                for word in (f"--name={number}", f"--uri={uri}", f"--offset={number * part}")]
        os.sync()  # no server pays for what another left unflushed
        before = cpu_seconds(self.process)
        report = self.fio(jobs, f"--rw={workload.pattern}", f"--bs={workload.size}",
                          f"--iodepth={workload.depth}", f"--size={part}", "--norandommap",
                          "--time_based", f"--runtime={SECONDS * 1000:.0f}ms",
                          "--lat_percentiles=1", "--write_iops_log=run", "--per_job_logs=0",
                          f"--log_avg_msec={LOG_MILLISECONDS}", "--log_unix_epoch=1")
        spent = cpu_seconds(self.process) - before
        done = report["write" if "write" in workload.pattern else "read"]
        span = self.take_logged_span()
        return Result(done["iops"] if guests == 1 else done["total_ios"] / span,
                      done["lat_ns"]["mean"] / 1e3,
                      done["lat_ns"]["percentile"]["99.000000"] / 1e3,
                      spent * 1e6 / done["total_ios"])


class Tapdisk(Server):
    def __init__(self, host, folder, has_cache, **settings):
        host.run_dir = Path(tempfile.mkdtemp(dir="/dev/shm"))
        host.environment["TAP_RUN_DIR"] = str(host.run_dir)
        host.defer(lambda: shutil.rmtree(host.run_dir))
        host.configure(written_file(host, folder / f"pool{has_cache}", 3 * DATA_BYTES),
                       written_file(host, folder / "ssd", DATA_BYTES // 2) if has_cache else None,
                       memory="512MiB", **settings)
        host.start_with_volumes(vm=DATA_BYTES)
        super().__init__(host, host.tapdisk, host.uri("main/vm"))

    def uris(self, guests):
        if guests == 1:
            return [self.uri]
        names = {f"main/guest{number}of{guests}" for number in range(guests)}
        clones = set(self.host.volumes()) - {"main/vm"}
        for name in clones - names:  # or what they have overwritten would fill the pool
            self.host.await_idle(name)
            self.host.ctl("volume", "delete", name)
        wait_until(lambda: self.host.pool()["deleting_bytes"] == 0, "the space to return")
        for name in names - clones:
            self.host.ctl("volume", "clone", "main/vm", name)
        return [self.host.uri(name) for name in sorted(names)]

    def assert_all_data_was_unique(self):
        assert_equal(self.host.pool()["used_bytes"], self.host.pool()["logical_bytes"])


def start_nbdkit(host, folder, is_direct):
    uri, process = host.nbdkit("file", "file", written_file(host, folder / "nbdkit", DATA_BYTES),
                               *(["cache=none"] if is_direct else []))
    return Server(host, process, uri)


def start_qemu_nbd(host, folder, is_direct, image_format):
    image, socket = folder / image_format, host.folder / image_format
    host.run("qemu-img", "create", "-f", image_format, image, DATA_BYTES)
    process = host.spawn("qemu-nbd", "--persistent", "--shared=0", f"--format={image_format}",
                         f"--socket={socket}", image,
                         *(["--cache=none", "--aio=native"] if is_direct else []))
    wait_until(socket.exists, "qemu-nbd")
    return Server(host, process, f"nbd+unix:///?socket={socket}")


@contextmanager
def servers_on(parent, is_direct=False, names=None, **settings):
    host = Host()
    try:
        folder = Path(tempfile.mkdtemp(prefix="tapstack-bench-", dir=parent))
        host.defer(lambda: shutil.rmtree(folder))
        starters = {
            # nbdkit has no O_DIRECT; cache=none only drops pages after their use.
            "nbdkit": lambda: start_nbdkit(host, folder, is_direct),
            "qemu-nbd raw": lambda: start_qemu_nbd(host, folder, is_direct, "raw"),
            "qemu-nbd qcow2": lambda: start_qemu_nbd(host, folder, is_direct, "qcow2"),
            "tapdisk": lambda: Tapdisk(host.another_host(), folder, False, **settings),
            "tapdisk, cache": lambda: Tapdisk(host.another_host(), folder, True, **settings),
        }
        yield {name: start() for name, start in starters.items() if name in (names or starters)}
    finally:
        host.close()


def compare(servers, workload, guests=1):
    rounds = [{name: server.measure(workload, guests) for name, server in servers.items()}
              for _ in range(ROUNDS)]
    results = {name: Result(*map(median, zip(*(each[name] for each in rounds))))
               for name in servers}
    title = workload.title + (f", {guests} guests" if guests > 1 else "")
    print(f"\n{title:42}{'IOPS':>9}{'mean us':>10}{'p99 us':>10}{'CPU us':>10}")
    for name, result in results.items():
        print(f"  {name:40}{result.iops:9,.0f}{result.mean_us:10,.1f}{result.p99_us:10,.1f}"
              f"{result.cpu_us:10,.1f}", flush=True)
    return results


def expect(name, value, least=0, most=float("inf")):
    target = f"at least {least}" if least else f"at most {most}"
    print(f"  {name:40}{value:9.2f}  {target}{judge(name, least <= value <= most)}")


def ratio(results, field):
    """tapdisk's figure over the best peer's."""
    best = (max if field == "iops" else min)(getattr(results[name], field) for name in PEERS)
    return getattr(results["tapdisk"], field) / best


def print_ratios(results):
    print(f"  {'tapdisk over the best peer':40}{ratio(results, 'iops'):9.2f}"
          + "".join(f"{ratio(results, field):10.2f}" for field in Result._fields[1:]))


def print_peak_memory(servers):
    print("\nPeak memory, without the page cache")
    for name, server in servers.items():
        print(f"  {name:40}{memory_bytes(server.process, 'VmHWM') / MIB:9,.0f} MiB")


def memory():
    """On tmpfs"""
    targets = {
        SMALL_READS: [("cpu_us", {"most": 0.7}), ("iops", {"least": 1})],
        SMALL_WRITES: [("cpu_us", {"most": 1}), ("iops", {"least": 1})],
        LONE_READS: [("mean_us", {"most": 1})],
        LONE_WRITES: [("mean_us", {"most": 1})],
        LARGE_READS: [("iops", {"least": 0.9})],
        LARGE_WRITES: [("iops", {"least": 0.6})],
    }
    with servers_on("/dev/shm") as servers:
        for workload in WORKLOADS:
            results = compare(servers, workload)
            print_ratios(results)
            for field, bounds in targets[workload]:
                expect(f"ratio of {field}", ratio(results, field), **bounds)
            servers["tapdisk"].assert_all_data_was_unique()
        print_peak_memory(servers)


def aged():
    """On tmpfs, after every block was overwritten in random order"""
    def compare_with_nbdkit(when):
        results = compare(servers, LARGE_READS._replace(title=f"1 MiB reads, {when}"))
        return results["tapdisk"].iops / results["nbdkit"].iops

    # The mover would otherwise use the other server's turns.
    with servers_on("/dev/shm", names=("nbdkit", "tapdisk"), defrag="off") as servers:
        for server in servers.values():
            server.overwrite_at_random()
        scattered = compare_with_nbdkit("scattered")
        print(f"  {'tapdisk over nbdkit':40}{scattered:9.2f}")
        servers["tapdisk"].host.ctl("pool", "defrag", "main")
        expect("tapdisk over nbdkit, after a defrag", compare_with_nbdkit("after a defrag"),
               least=0.9)
        servers["tapdisk"].assert_all_data_was_unique()


def guests():
    """Several guests, on tmpfs"""
    counts = 1, 4, 64
    with servers_on("/dev/shm") as servers:
        for workload in SMALL_READS, SMALL_WRITES:
            results = {count: compare(servers, workload, count) for count in counts}
            expect("IOPS of 64 guests over 4",
                   results[64]["tapdisk"].iops / results[4]["tapdisk"].iops, least=0.9)
            save_chart(f"cpu-{workload.pattern}", f"Server CPU time: {workload.title}",
                       Axis("guests", logarithmic=True), Axis("microseconds for each request"),
                       {name: [(count, results[count][name].cpu_us) for count in counts]
                        for name in servers})
        print_peak_memory(servers)


def disk():
    """On a disk, with O_DIRECT"""
    with servers_on(os.environ.get("BENCH_DISK", "/var/tmp"), is_direct=True) as servers:
        for workload in SMALL_READS, LARGE_READS, LARGE_WRITES, SMALL_WRITES:
            print_ratios(compare(servers, workload))


def idle():
    """Disks that have been used, and are idle"""
    count = 256
    host = Host()
    try:
        host.start_with_volumes(**{f"vm{number}": "1GiB" for number in range(count + 1)})

        def use(number):
            handle = host.connect(f"main/vm{number}")
            handle.pwrite(b"x" * MIB, 0)
            handle.pread(MIB, 0)
            handle.flush()
            return handle

        handles = [use(count)]
        before = memory_bytes(host.tapdisk, "RssAnon")
        handles += [use(number) for number in range(count)]
        expect("KiB for each", (memory_bytes(host.tapdisk, "RssAnon") - before) / count / KIB,
               most=256)
        time.sleep(11)  # the last commit, and the index log's last write
        before = cpu_seconds(host.tapdisk)
        time.sleep(3)
        expect(f"CPU us a second, for all {len(handles)}",
               (cpu_seconds(host.tapdisk) - before) * 1e6 / 3, most=0)
    finally:
        host.close()


for section in memory, aged, guests, disk, idle:
    if len(sys.argv) == 1 or section.__name__ in sys.argv:
        print(f"\n# {section.__doc__}", flush=True)
        section()
finish()
