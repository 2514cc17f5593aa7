#!/usr/bin/python3
"""Weights, limits and latency in real time: fio, the real daemons, and a slowed device.

Every figure is from fio's log of requests.
Name sections (clean, aged, bytes, requests, link, changes, latency) to run only those.
BENCH_SECONDS sets the length of one run.
"""

import json
import os
import sys
import threading
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from harness import BIN_DIR, GIB, Host, wait_until  # noqa: E402
from targets import finish, judge  # noqa: E402

SECONDS = int(os.environ.get("BENCH_SECONDS", 10))
WARM_UP = 2
GUESTS = "abcd"
WEIGHTS = [10, 7, 4, 1]
VOLUME_SIZE = "512M"

Request = namedtuple("Request", "latency size")


def model(name, slowdown):
    def serve(host, path):
        server = host.another_host()
        server.run_dir.mkdir()
        server.spawn(BIN_DIR.parent / "tests/bench/slow_device", path, name, slowdown)
        wait_until((server.run_dir / "slow").exists, "the slowed device")
        return f"nbd+unix:///?socket={server.run_dir}/slow"
    return serve


def link(host, path):
    """Reads and writes each have their own 32 MB/s, with bursts, as over a network.

    The rate filter wastes time on a request that is longer than its bucket, so those are cut up.
    """
    return host.nbdkit(path.name, "--filter=blocksize", "--filter=rate", "file", path,
                       "maxdata=256K", "rate=256000000", "burstiness=0.02")[0]


DEVICES = {
    "clean SSD": model("clean SSD", 16),
    "aged SSD": model("aged SSD", 8),
    "per byte": model("per byte", 2),
    "per request": model("per request", 1),
    "disk": model("disk", 1),
    "link": link,
}


def paper_workload(kibibytes, writes_per_read):
    """Two sizes in whole blocks, mixed so that their mean is the paper's, or else one block.

    A part of a block would measure the store's read before the write, which the twin lacks.
    """
    small = max(int(kibibytes / 4), 1) * 4096
    large_percent = max(round((kibibytes * 1024 - small) / 4096 * 100), 0)
    return {"rw": "randrw", "rwmixread": round(100 / (1 + writes_per_read)),
            "bssplit": f"{small}/{100 - large_percent}:{small + 4096}/{large_percent}"
            if large_percent else f"{small}/100",
            "blockalign": 4096}


WORKLOADS = {
    "writes": {"rw": "randwrite", "bs": "64k"},
    "reads": {"rw": "randread", "bs": "64k"},
    "Fileserver": paper_workload(72, 2),
    "Varmail": paper_workload(24, 1),
    "MSN": paper_workload(22.5, 66.7),
    "Exchange": paper_workload(12.5, 1.5),
    "Financial": paper_workload(2.38, 0.24),
}
PAPER_MIXES = [[name] * 4 for name in list(WORKLOADS)[2:]]
UNLIKE_MIXES = [
    ["Fileserver", "Varmail", "Exchange", "Financial"],
    ["writes", "reads", "writes", "reads"],
]


def fio(host, jobs, *options):
    command = ["fio", "--ioengine=nbd", "--thread", f"--size={VOLUME_SIZE}", "--iodepth=32",
               "--refill_buffers", "--randrepeat=0", "--norandommap", *options]
    for number, job in enumerate(jobs):
        command += [f"--name=job{number}", *(f"--{key}={value}" for key, value in job.items())]
    host.run(*command)


def measure(host, jobs, seconds=SECONDS, warm_up=WARM_UP):
    """Each job's requests that completed in one span of time, during which all jobs ran.

    fio's own totals would also count the queue that a job drains after its rivals have stopped.
    """
    fio(host, jobs, "--time_based", f"--runtime={round(1000 * (warm_up + seconds + 0.5))}ms",
        "--write_lat_log=run", "--log_unix_epoch=1")
    logs = [[[int(word) for word in line.split(",")[:4]]
             for line in (host.folder / f"run_clat.{number + 1}.log").read_text().splitlines()]
            for number in range(len(jobs))]
    start = min(log[0][0] for log in logs) + 1000 * warm_up
    return [[Request(latency, size) for time, latency, _, size in log
             if start <= time < start + 1000 * seconds] for log in logs]


def volume(requests):
    return sum(request.size for request in requests)


def share_error(rates, weights):
    return max(abs(rate / sum(rates) * sum(weights) / weight - 1)
               for rate, weight in zip(rates, weights))


class Rig:
    """A pool with a full volume on a slowed device, and a twin device for fio alone."""

    def __init__(self, host, serve):
        self.host = host
        self.policy = host.folder / "policy.yaml"
        host.configure(backing=8 * GIB, memory="256MiB")
        host.start_with_volumes(full=VOLUME_SIZE)
        fio(host, [{"uri": host.uri("main/full"), "rw": "write", "bs": "1M", "iodepth": 1}])
        self.runs = 0
        host.stop()

        host.configure(backing=serve(host, host.folder / "disk.img"), memory="256MiB")
        self.bare_uri = serve(host, host.sparse_file("bare.img", GIB))
        host.start()
        self.policy.write_text("{}")
        host.spawn("tap-agent", "-p", self.policy)
        wait_until(lambda: self.loads() > 0, "the agent")

    def loads(self):
        return self.host.log("tap-agent").count("is in force")

    def write_policy(self, weights=WEIGHTS, **policy):
        guests = {f"{guest}-*": {"weight": weight} for guest, weight in zip(GUESTS, weights)}
        self.policy.write_text(json.dumps({"guests": guests, **policy}))

    def set_policy(self, *weights, **policy):
        before = self.loads()
        self.write_policy(*weights, **policy)
        wait_until(lambda: self.loads() > before, "the policy")

    def jobs(self, workloads, bare=False):
        return [{"uri": self.bare_uri if bare else self.fresh_volume(guest), **workload}
                for guest, workload in zip(GUESTS, workloads)]

    def fresh_volume(self, guest):
        """A read of what earlier runs have scattered would cost more requests than on the twin."""
        self.runs += 1
        name = f"main/{guest}-{self.runs}"
        self.host.ctl("volume", "clone", "main/full", name)
        return self.host.uri(name)

    def rates(self, names, bare=False):
        """The twin has nothing to learn, so its run is short."""
        jobs = self.jobs([WORKLOADS[name] for name in names], bare)
        seconds, warm_up = (SECONDS // 2, 0.5) if bare else (SECONDS, WARM_UP)
        return [volume(each) / seconds for each in measure(self.host, jobs, seconds, warm_up)]


@contextmanager
def slowed_pool(device):
    host = Host("/dev/shm")  # so that no real disk adds delays of its own
    try:
        yield Rig(host, DEVICES[device])
    finally:
        host.close()


def shares(device, mixes):
    yield (f"\nWeights 10:7:4:1 at {device}. The worst guest's distance from its due with MoTS,\n"
           "with it off, and with fio straight at a twin device; then the total over the twin's.")
    yield f"{'':<40}{'MoTS':>8}{'time':>8}{'none':>8}{'total':>8}"
    with slowed_pool(device) as rig:
        for mix in mixes:
            alike = len(set(mix)) == 1
            rig.set_policy()
            fair, bare = rig.rates(mix), rig.rates(mix, bare=True)
            by_time = "-"
            if not alike:
                rig.set_policy(fairness="time")
                by_time = f"{share_error(rig.rates(mix), WEIGHTS):.1%}"
            name = mix[0] if alike else ", ".join(mix)
            error, total = share_error(fair, WEIGHTS), sum(fair) / sum(bare)
            yield (f"{name:<40}{error:>8.1%}{by_time:>8}{share_error(bare, WEIGHTS):>8.0%}"
                   f"{f'{total:.0%}' if alike else '-':>8}"
                   + judge(f"{name} at {device}", error <= 0.03 and (total >= 0.95 or not alike)))
        for name in "reads", "writes":
            (pooled,), (bare,) = rig.rates([name]), rig.rates([name], bare=True)
            yield (f"{name + ', one guest alone':<64}{pooled / bare:>8.0%}"
                   + judge(f"{name} alone at {device}", pooled / bare >= 0.95))


def changes():
    with slowed_pool("per byte") as rig:
        rig.set_policy(defaults={"limit": {"read": {"iops": 100}, "write": {"bandwidth": "5MB/s"}}})
        reads, writes = measure(rig.host, rig.jobs([WORKLOADS["reads"], WORKLOADS["writes"]]))
        parts = len(reads) / SECONDS / 100, volume(writes) / SECONDS / 5e6
        yield (f"\nOf a limit of 100 IOPS, a guest got {parts[0]:.1%}; of one of 5 MB/s, "
               f"{parts[1]:.1%}" + judge("limits", all(abs(part - 1) <= 0.02 for part in parts)))

        rig.set_policy()
        reverse = WEIGHTS[::-1]
        edit = threading.Timer(WARM_UP + 1, rig.write_policy, [reverse])
        edit.start()
        jobs = rig.jobs([WORKLOADS["reads"]] * 4)
        rates = [volume(each) for each in measure(rig.host, jobs, warm_up=2 * WARM_UP + 1)]
        edit.join()
        error = share_error(rates, reverse)
        yield (f"From about {WARM_UP} s after the weights were reversed in the file, the worst "
               f"guest was {error:.1%} from its due" + judge("reversed weights", error <= 0.03))


def latency():
    yield ("\np99 of one 4 KiB read at a time beside three 128 KiB floods, over its p99 alone,\n"
           "on a disk")
    with slowed_pool("disk") as rig:
        def p99(floods):
            light = {"rw": "randread", "bs": "4k", "iodepth": 1}
            requests = sorted(measure(rig.host, rig.jobs([light, *floods]), 2 * SECONDS)[0])
            return requests[len(requests) * 99 // 100].latency

        unloaded = p99([])
        for kind in "randread", "randwrite":
            ratio = p99([{"rw": kind, "bs": "128k"}] * 3) / unloaded
            yield f"{kind:<10}{ratio:>6.1f}" + judge(f"p99 beside {kind}", ratio <= 5)


SECTIONS = {
    "clean": shares("clean SSD", PAPER_MIXES),
    "aged": shares("aged SSD", PAPER_MIXES),
    "link": shares("link", PAPER_MIXES[:4]),
    "bytes": shares("per byte", PAPER_MIXES[:1] + UNLIKE_MIXES),
    "requests": shares("per request", PAPER_MIXES[:1] + UNLIKE_MIXES),
    "changes": changes(),
    "latency": latency(),
}

# The devices are slow, so a section needs well under one core.
with ThreadPoolExecutor(os.cpu_count()) as pool:
    for lines in pool.map(list, [SECTIONS[name] for name in sys.argv[1:] or SECTIONS]):
        print(*lines, sep="\n", flush=True)
finish()
