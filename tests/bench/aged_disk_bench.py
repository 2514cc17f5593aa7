#!/usr/bin/python3
"""Checks mover_bench's virtual time against fio, the real daemon and an NBD server that is as slow
as the modelled disk. A qcow2 image on such a server stands beside it. It takes up to half an hour.
"""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

from targets import finish, judge

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from harness import BIN_DIR, GIB, MIB, Host, wait_until  # noqa: E402

BENCHES = BIN_DIR.parent / "tests/bench"
DEVICE_BYTES = GIB
FULL_PERCENT = 80
VOLUME_BYTES = 800 * MIB

# Two NBD connections and the timers of a real clock add to each request.
LEAST_OF_MODEL = 0.7

# qcow2 overwrites in place, so it does not age, and twice over would take an hour.
QCOW2_SECONDS = 20

ROWS = ("new: sequential write", "new: sequential read", "second, in the steady state",
        "rested: sequential read", "rested: sequential write")


def slow_disk(host):
    server = host.another_host()
    server.run_dir.mkdir()
    server.spawn(BENCHES / "slow_device", host.sparse_file("disk", DEVICE_BYTES), "disk", 1)
    wait_until((server.run_dir / "slow").exists, "the slowed device")
    return f"nbd+unix:///?socket={server.run_dir}/slow"


def rate(host, uri, pattern, *options):
    """In MB/s."""
    size = ["--bs=4k", "--iodepth=32"] if "rand" in pattern else ["--bs=1m", "--iodepth=4"]
    fio = host.spawn("fio", "--name=load", "--ioengine=nbd", f"--uri={uri}", f"--rw={pattern}",
                     *size, "--norandommap", "--randrepeat=0", "--refill_buffers", "--end_fsync=1",
                     "--output-format=json", "--output=report", *options)
    assert fio.wait() == 0, host.log("fio")
    text = (host.folder / "report").read_text()
    job = json.loads(text[text.index("{"):])["jobs"][0]
    return job["write" if "write" in pattern else "read"]["bw_bytes"] / 1e6


def await_rest(host):
    """The mover may first wait ten minutes for the writes to stay away."""
    deadline = time.monotonic() + 1200
    while time.monotonic() < deadline and (host.pool()["fragmentation"] > 0.1
                                           or host.pool()["jobs"]):
        time.sleep(1)


def measure_pool(host):
    host.configure(slow_disk(host), memory="512MiB")
    host.start_with_volumes(vm=VOLUME_BYTES)
    uri = host.uri("main/vm")
    new = [rate(host, uri, "write"), rate(host, uri, "read")]
    rate(host, uri, "randwrite")
    steady = rate(host, uri, "randwrite")
    await_rest(host)
    return [*new, steady, rate(host, uri, "read"), rate(host, uri, "write")]


def measure_qcow2(host):
    disk, socket = slow_disk(host), host.folder / "qcow2"
    host.run("qemu-img", "create", "-f", "qcow2", disk, VOLUME_BYTES)
    host.spawn("qemu-nbd", "--persistent", "--format=qcow2", f"--socket={socket}", disk)
    wait_until(socket.exists, "qemu-nbd")
    uri = f"nbd+unix:///?socket={socket}"
    return [rate(host, uri, "write"), rate(host, uri, "read"),
            rate(host, uri, "randwrite", f"--runtime={QCOW2_SECONDS}"),
            rate(host, uri, "read"), rate(host, uri, "write")]


def on_new_host(measure):
    host = Host()
    try:
        return measure(host)
    finally:
        host.close()


def modelled():
    text = subprocess.run([BENCHES / "mover_bench", str(DEVICE_BYTES), str(FULL_PERCENT)],
                          stdout=subprocess.PIPE, text=True).stdout
    return [float(re.search(rf"{row}\s+([\d.]+)", text)[1]) for row in ROWS]


print(f"{'MB/s':<30}{'modelled':>10}{'real':>10}{'qcow2':>10}")
for row, model, real, qcow2 in zip(ROWS, modelled(), on_new_host(measure_pool),
                                   on_new_host(measure_qcow2)):
    print(f"{row:<30}{model:>10.1f}{real:>10.1f}{qcow2:>10.1f}"
          + judge(row, real >= LEAST_OF_MODEL * model))
print(f"The real pool must reach {LEAST_OF_MODEL} times the modelled one's speed")
finish()
