#!/usr/bin/python3
"""This tapdisk and the first release take turns at one pool, however each turn ends."""

import os
import random
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))

from aged_pool import POOL_BYTES, SHRUNK_BYTES, AgedPool, SlowDisk  # noqa: E402
from harness import KIB, MIB, assert_equal, main, test  # noqa: E402

BLOCK = 4 * KIB
SIZE = 8 * MIB
RELEASED = os.environ["TAP_RELEASED_BIN_DIR"]


def stop(host):
    host.stop()
    host.ctl("pool", "check", "-c", host.config, "main")


def kill(host):
    host.kill()


def cut_power(host):
    host.kill()
    (host.run_dir / "main.rescue").unlink()


def work(host, volumes, chance, turn):
    """Shares, overwrites and frees nodes and data, and ends with flushes that the SSD takes."""
    host.ctl("volume", "snapshot", "main/vm", f"main/turn{turn}")
    volumes[f"turn{turn}"] = bytes(volumes["vm"])
    if volumes.pop(f"turn{turn - 2}", None):
        host.ctl("volume", "delete", f"main/turn{turn - 2}")
    handle = host.connect("main/vm")
    for _ in range(30):
        offset, data = chance.randrange(SIZE // BLOCK) * BLOCK, chance.randbytes(BLOCK)
        handle.pwrite(data, offset)
        handle.flush()
        volumes["vm"][offset:offset + BLOCK] = data


@test
def either_release_opens_what_the_other_has_left(host):
    today = host.environment["PATH"]
    volumes, chance = {"vm": bytearray(SIZE)}, random.Random(1)
    host.configure(64 * MIB, cache=32 * MIB)
    host.start_with_volumes(vm=SIZE)
    for turn, end in enumerate([stop, stop, kill, kill, cut_power, cut_power] * 2):
        work(host, volumes, chance, turn)
        end(host)
        host.environment["PATH"] = today if turn % 2 else f"{RELEASED}:{today}"
        host.start()
        assert_equal("damaged_blocks" in host.pool(), turn % 2 == 1)
        assert_equal(host.pool()["cache"]["state"], "ok")
        for name, data in volumes.items():
            assert_equal(host.connect(f"main/{name}").pread(SIZE, 0), data)
    assert_equal(host.pool()["damaged_blocks"], 0)
    assert "error" not in host.log() and "older" not in host.log(), host.log()


def hand_over_and_back(host, pool):
    """The release reads all, writes, and finds the pool consistent. Today's then reads it again."""
    today, config = host.environment["PATH"], host.config.read_text()
    host.environment["PATH"] = f"{RELEASED}:{today}"
    host.config.write_text(config.replace(', "defrag": "off"', ""))
    host.start()
    assert "fragmentation" not in host.pool()
    pool.assert_intact()
    pool.scatter(100)
    stop(host)
    host.environment["PATH"] = today
    host.config.write_text(config)
    host.start()
    pool.assert_intact()


@test
def the_release_opens_a_pool_that_was_defragmented_shrunk_and_cut(host):
    disk = SlowDisk(host, cache=32 * MIB)
    pool = AgedPool(host)
    for end in stop, cut_power:
        host.ctl("pool", "defrag", "main")
        assert host.pool()["moved_bytes"] > 0
        end(host)
        hand_over_and_back(host, pool)
        pool.scatter()
    host.ctl("pool", "shrink", "main", SHRUNK_BYTES)
    cut_power(host)
    disk.cut(SHRUNK_BYTES)
    hand_over_and_back(host, pool)
    pool.assert_consistent()


@test
def the_release_opens_a_pool_whose_defrag_or_shrink_was_cut_off(host):
    for end in kill, cut_power:
        for command in ["defrag"], ["shrink", SHRUNK_BYTES]:
            disk = SlowDisk(host := host.another_host())
            pool = AgedPool(host)
            disk.begin_moving(*command)
            end(host)
            disk.speed_up()
            disk.cut(POOL_BYTES)  # so that none of the old connection's writes comes late
            hand_over_and_back(host, pool)
            host.ctl("pool", "shrink", "main", SHRUNK_BYTES)
            pool.assert_consistent()


main()
