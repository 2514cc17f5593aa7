#!/usr/bin/python3
"""Freed space goes back to real files, block devices and NBD servers."""

import os

from harness import MIB, assert_equal, main, random_bytes, test, wait_until

DISK_BYTES = 256 * MIB
DOOMED_BYTES = 64 * MIB
KEPT = random_bytes(6 * MIB, 1)


def allocated(path):
    return os.stat(path).st_blocks * 512


def fill(host):
    """The data that stays lies on both sides of the volume that goes."""
    host.start_with_volumes(kept="1GiB", doomed="1GiB")
    kept, doomed = host.connect("main/kept"), host.connect("main/doomed")
    kept.pwrite(KEPT[:MIB], 0)
    for offset in range(0, DOOMED_BYTES, 4 * MIB):
        doomed.pwrite(random_bytes(4 * MIB, 2 + offset), offset)
    kept.pwrite(KEPT[MIB:], MIB)
    for handle in kept, doomed:
        handle.flush()
        handle.shutdown()
    host.await_idle("main/doomed")


def delete(host):
    host.ctl("volume", "delete", "main/doomed")
    wait_until(lambda: host.pool()["deleting_bytes"] == 0, "the deletion")


def assert_sound(host):
    host.restart()
    assert_equal(host.connect("main/kept").pread(len(KEPT), 0), KEPT)
    host.stop()
    host.ctl("pool", "check", "-c", host.config, "main")


def assert_space_returns(host, file, before):
    wait_until(lambda: allocated(file) < before - DOOMED_BYTES + 6 * MIB, "the file to shrink")
    wait_until(lambda: host.pool()["discarded_bytes"] >= DOOMED_BYTES - 6 * MIB, "the status")
    assert host.pool()["discarded_bytes"] <= DOOMED_BYTES + MIB
    assert_equal(host.log().count("giving freed space back"), 1)
    assert_sound(host)


@test
def a_deleted_volume_s_space_returns_to_sparse_files_however_they_are_reached(host):
    """The hosts wait for their discards together."""
    hosts = [host, host.another_host()]
    files = [each.sparse_file("disk.img", DISK_BYTES) for each in hosts]
    hosts[0].configure(files[0])
    hosts[1].configure(hosts[1].nbdkit("disk", "file", files[1])[0])
    before = []
    for each, file in zip(hosts, files):
        fill(each)
        before.append(allocated(file))
        delete(each)
    for each, file, size in zip(hosts, files, before):
        assert_space_returns(each, file, size)


@test
def space_that_was_freed_with_discard_off_returns_to_a_block_device_once_it_is_on(host):
    file = host.sparse_file("disk.img", DISK_BYTES)
    device = host.loop_device(file)
    host.configure(device, discard="off")
    fill(host)
    delete(host)
    host.stop()
    before = allocated(file)
    assert before > DOOMED_BYTES
    host.configure(device)
    host.start()
    assert_space_returns(host, file, before)


@test
def a_preallocated_file_and_a_server_that_fails_trims_keep_their_space_and_the_log_says_why(host):
    other = host.another_host()
    file = host.folder / "disk.img"
    host.run("fallocate", "-l", DISK_BYTES, file)
    host.configure(file)
    other.configure(other.nbdkit("disk", "--filter=error", "memory", DISK_BYTES,
                                 "error-trim-rate=100%")[0])
    for each in host, other:
        fill(each)
        delete(each)
    for each, words in (host, "was allocated in full"), (other, "cannot discard"):
        wait_until(lambda: words in each.log(), "the log")
        assert_equal(each.log().count(words), 1)
        assert_equal((each.pool()["state"], each.pool()["discarded_bytes"]), ("ok", 0))
    assert_sound(other)
    assert allocated(file) >= DISK_BYTES

    before = allocated(file)
    host.run("truncate", "-s", "+1M", file)
    host.restart()
    assert_space_returns(host, file, before)


main()
