#!/usr/bin/python3
"""tap-ctl pool shrink, and the cutting of the device afterwards."""

import errno
import json
import os
import re
import shutil
import signal

from aged_pool import POOL_BYTES, SHRUNK_BYTES, AgedPool, SlowDisk, jobs, outcome
from harness import MIB, assert_equal, main, test, wait_until
from outages import await_state, hang


def start_on_file(host, **settings):
    host.configure(POOL_BYTES, defrag="off", **settings)
    return AgedPool(host), host.folder / "disk.img"


@test
def a_file_is_cut_as_the_command_says_under_guests_that_verify_their_data(host):
    pool, file = start_on_file(host, cache=32 * MIB)
    before = host.pool()
    with pool.verified_io():
        advice = host.ctl("pool", "shrink", "main", "80MiB")
        host.run(*re.search(r"^  (truncate .*)", advice, re.M)[1].split())
        assert_equal(file.stat().st_size, SHRUNK_BYTES)
        pool.scatter()
    after = host.pool()
    assert after["device_bytes"] <= SHRUNK_BYTES < before["device_bytes"]
    assert after["capacity_bytes"] < before["capacity_bytes"] and after["moved_bytes"] > 0
    report = json.loads(host.ctl("pool", "shrink", "main", "80MiB", "--json"))
    assert_equal(report, {"pool": "main", "backing": str(file), "moved_bytes": 0,
                          **{key: after[key] for key in ("device_bytes", "capacity_bytes")}})

    host.refused("tap-ctl", "pool", "grow", "main", naming="enlarge the device")
    pool.assert_consistent()
    assert_equal(file.stat().st_size, SHRUNK_BYTES)
    assert "unavailable" not in host.log() and "error" not in host.log()


@test
def a_pool_grows_again_only_as_far_as_its_device_now_reaches(host):
    pool, file = start_on_file(host)
    host.ctl("pool", "shrink", "main", SHRUNK_BYTES)
    os.truncate(file, 100 * MIB)
    host.ctl("pool", "grow", "main")
    assert SHRUNK_BYTES < host.pool()["device_bytes"] <= 100 * MIB
    pool.add_volume("big", 56 * MIB)
    pool.assert_consistent()
    assert_equal(file.stat().st_size, 100 * MIB)


@test
def guests_wait_while_a_device_is_cut_too_short_and_go_on_once_it_is_restored(host):
    pool, file = start_on_file(host)
    host.ctl("pool", "shrink", "main", SHRUNK_BYTES)
    guest = host.connect("main/vm")
    hang(host, host.tapdisk)
    shutil.copy(file, kept := host.folder / "kept.img")
    os.truncate(file, 40 * MIB)
    host.tapdisk.send_signal(signal.SIGCONT)
    await_state(host, "unavailable", reason="is truncated")
    flush = guest.aio_flush()
    os.truncate(kept, SHRUNK_BYTES)
    kept.rename(file)
    while not guest.aio_command_completed(flush):
        guest.poll(-1)
    pool.assert_consistent()


@test
def a_shrink_goes_on_by_itself_after_a_kill(host):
    disk = SlowDisk(host)
    pool = AgedPool(host)
    command = disk.begin_slowly("shrink", SHRUNK_BYTES)
    host.kill()
    status, output = outcome(command)
    assert status == errno.EINTR and "do not cut the device yet" in output, output
    disk.speed_up()
    disk.cut(POOL_BYTES)  # so that none of the old connection's writes comes late
    host.start()
    with pool.verified_io():
        wait_until(lambda: host.pool()["device_bytes"] <= SHRUNK_BYTES, "the shrink")
    assert "You can now cut" in host.ctl("pool", "shrink", "main", SHRUNK_BYTES)

    os.truncate(disk.file, SHRUNK_BYTES)
    host.refused("tap-ctl", "pool", "grow", "main", naming="only on connecting")
    host.stop()
    disk.cut(SHRUNK_BYTES)
    host.start()
    pool.assert_consistent()


@test
def a_kill_amid_the_moves_of_a_defrag_or_a_shrink_with_a_cache_loses_nothing(host):
    disk = SlowDisk(host, cache=32 * MIB)
    pool = AgedPool(host)
    for kind, *size in ["shrink", SHRUNK_BYTES], ["defrag"]:
        disk.begin_moving(kind, *size)
        host.kill()
        disk.speed_up()
        disk.cut(POOL_BYTES)
        host.start()
        pool.assert_intact()
        host.ctl("pool", kind, "main", *size)
        pool.scatter()
    pool.assert_consistent()


@test
def pool_grow_calls_a_shrink_off_for_good(host):
    disk = SlowDisk(host)
    pool = AgedPool(host)
    before = host.pool()
    command = disk.begin_slowly("shrink", SHRUNK_BYTES)
    host.ctl("pool", "grow", "main")
    disk.speed_up()
    status, output = outcome(command)
    assert status == errno.ECANCELED and "did not finish" in output, output
    host.restart()
    assert "shrink" not in jobs(host)
    assert_equal(host.pool()["capacity_bytes"], before["capacity_bytes"])
    pool.add_volume("big", 80 * MIB)
    pool.assert_consistent()


@test
def a_size_that_cannot_be_meant_or_met_is_refused_and_changes_nothing(host):
    pool, file = start_on_file(host)
    pool.add_volume("big", 48 * MIB)
    before = host.pool()
    for size, words in [("-10G", "relative"), ("+10G", "relative"), ("50%", "relative"),
                        ("80", "80 B"), ("small", "small"), ("1T", [file, "pool grow"]),
                        ("2MiB", "pool main"), ("48MiB", "pool main")]:
        host.refused("tap-ctl", "pool", "shrink", "main", size, naming=words)
    host.refused("tap-ctl", "pool", "shrink", "main", naming="SIZE is missing")
    host.refused("tap-ctl", "pool", "shrink", "mian", "1G", naming="mian")
    for key in "capacity_bytes", "device_bytes", "state":
        assert_equal(host.pool()[key], before[key])
    pool.assert_consistent()


main()
