#!/usr/bin/python3
"""tap-ctl pool defrag, the keys defrag and discard, and what shows of a pool's fragmentation."""

import errno
import json
import os
import pty
import re
import select
import signal
import subprocess

from aged_pool import POOL_BYTES, AgedPool, SlowDisk, jobs, outcome
from harness import MIB, PATIENCE, assert_equal, main, test, wait_until
from manual import quit_full_screen
from outages import await_state


def change_settings(host, **settings):
    config = json.loads(host.config.read_text())
    config["pools"]["main"].update(settings)
    host.config.write_text(json.dumps(config))
    return json.loads(host.ctl("reload", "--json"))["pools"][0]["outcome"]


def await_fragmentation(host):
    wait_until(lambda: host.pool()["fragmentation"] > 0.5, "the fragmentation to show")


@test
def a_defrag_mends_what_the_status_and_the_doctor_show_and_keeps_every_share(host):
    def doctor():
        return host.run("tap-ctl", "doctor", "-c", host.config, check=False).stdout

    SlowDisk(host)
    pool = AgedPool(host)
    await_fragmentation(host)
    assert re.search(r"^warning .*pool main is fragmented.*\n.*pool defrag", doctor(), re.M)
    before = host.pool()
    assert_equal(before["moved_bytes"], 0)
    report = json.loads(host.ctl("pool", "defrag", "main", "--json"))
    assert report["fragmentation"] < 0.5 < report["fragmentation_before"], report
    assert_equal(report["moved_bytes"], host.pool()["moved_bytes"])
    assert report["moved_bytes"] > 0
    assert "fragmented" not in doctor()
    assert_equal(host.pool()["used_bytes"], before["used_bytes"])

    host.ctl("volume", "create", "main/copy", len(data := pool.volumes["vm"]))
    (handle := host.connect("main/copy")).pwrite(bytes(data), 0)
    handle.flush()
    assert host.pool()["used_bytes"] <= before["used_bytes"] + len(data) // 50
    pool.assert_consistent()


@test
def guests_verify_their_data_through_a_defrag_with_a_cache(host):
    SlowDisk(host, cache=32 * MIB)
    pool = AgedPool(host)
    with pool.verified_io():
        pool.assert_intact()
        assert re.match(r"Pool main: moved [\d.]+ MiB", host.ctl("pool", "defrag", "main"))
        pool.assert_intact()
    assert_equal(host.pool()["cache"]["state"], "ok")
    pool.assert_consistent()


@test
def a_defrag_outlasts_ctrl_c_shows_everywhere_and_is_watched_again_with_a_bar(host):
    disk = SlowDisk(host)
    pool = AgedPool(host)
    first = disk.begin_slowly("defrag")
    first.send_signal(signal.SIGINT)
    assert_equal(outcome(first), (-signal.SIGINT, ""))
    assert re.search(r"^main +defrag +[\d.]+ \w+ +[\d.]+ \w+$", host.ctl("status"), re.M)
    assert re.search(r"defrag: [\d.]+ \w+ of ", quit_full_screen(host, "tap-ctl top -i 100ms"))

    screen, terminal = pty.openpty()
    host.defer(lambda: (os.close(screen), os.close(terminal)))
    second = subprocess.Popen(["tap-ctl", "pool", "defrag", "main"], env=host.environment,
                              stdout=subprocess.PIPE, stderr=terminal, text=True)
    host.defer(second.kill)
    drawn = b""
    while not re.search(rb"\rDefragmenting \[#* *\] +\d+%", drawn):
        assert select.select([screen], [], [], PATIENCE)[0], drawn
        drawn += os.read(screen, 4096)
    disk.speed_up()
    assert_equal(outcome(second)[0], 0)
    assert_equal(host.log().count("the defrag has finished"), 1)
    pool.assert_consistent()


@test
def an_interrupted_defrag_says_so_loses_nothing_and_goes_on_unless_it_was_cancelled(host):
    def cancel():
        host.ctl("pool", "defrag", "main", "--cancel")
        disk.speed_up()

    def stop():
        host.tapdisk.terminate()
        disk.speed_up()
        assert_equal(host.tapdisk.wait(PATIENCE), 0)
        host.start()

    def kill():
        host.kill()
        disk.speed_up()
        disk.cut(POOL_BYTES)  # so that none of the old connection's writes comes late
        host.start()

    def lose_device():
        disk.kill()
        await_state(host, "unavailable")
        assert_equal(jobs(host), {})
        disk.speed_up()
        disk.start()
        await_state(host, "ok")

    disk = SlowDisk(host)
    pool = AgedPool(host)
    for end, words in [(cancel, "did not finish"), (stop, "run this again"),
                       (kill, "run this again"), (lose_device, "pool main")]:
        command = disk.begin_slowly("defrag")
        end()
        status, output = outcome(command)
        assert status > 0 and words in output and output.count("\n") == 1, (end, status, output)
        pool.assert_intact()
        wait_until(lambda: "defrag" not in jobs(host), "the defrag to end")
        assert end is cancel or host.pool()["fragmentation"] < 0.5, end
        pool.scatter()
    pool.assert_consistent()


@test
def a_reload_turns_the_automatic_defrag_on_and_off_at_once(host):
    SlowDisk(host)
    pool = AgedPool(host)
    await_fragmentation(host)
    assert_equal(host.pool()["moved_bytes"], 0)
    assert_equal(change_settings(host, defrag="auto"), "updated")
    assert_equal(change_settings(host), "unchanged")
    wait_until(lambda: host.pool()["fragmentation"] < 0.5, "the pool to mend itself")
    assert host.pool()["moved_bytes"] > 0
    assert_equal(change_settings(host, defrag="off", memory="64MiB"), "changed")
    wait_until(lambda: not jobs(host), "the mover to rest")
    pool.assert_consistent()


@test
def a_sparse_file_gets_its_space_back_once_discard_is_turned_on(host):
    def allocated():
        return (host.folder / "disk.img").stat().st_blocks * 512

    host.configure(POOL_BYTES, defrag="off", discard="off")
    pool = AgedPool(host)
    host.restart()
    assert allocated() > 80 * MIB
    assert_equal(change_settings(host, discard="on"), "updated")
    pool.add_volume("big", 64 * MIB)
    host.await_idle("main/big")
    host.ctl("volume", "delete", "main/big")
    del pool.volumes["big"]
    wait_until(lambda: allocated() < 60 * MIB, "the discards")
    pool.assert_consistent()


@test
def a_defrag_of_a_missing_or_empty_pool_gets_a_clear_answer(host):
    host.refused("tap-ctl", "pool", "defrag", "main", naming="no tapdisk")
    host.start_with_volumes()
    host.refused("tap-ctl", "pool", "defrag", "mian", naming=["mian", "main"])
    assert_equal(host.run("tap-ctl", "pool", "defrag", "mian", check=False).returncode,
                 errno.ENOENT)
    assert_equal(host.ctl("pool", "defrag", "main", "--cancel"), "")
    assert_equal(json.loads(host.ctl("pool", "defrag", "main", "--json")),
                 {"pool": "main", "moved_bytes": 0, "fragmentation_before": 0, "fragmentation": 0})


main()
