#!/usr/bin/python3
"""Pools on threads of their own. A folder in memory stands for a second disk."""

import json
import os
import shutil
import tempfile
from pathlib import Path

from harness import GIB, MIB, PATIENCE, Skip, assert_equal, main, random_bytes, test, wait_until
from minors import Minor
from vhd_files import make_child, make_with_qemu


def second_disk(host):
    folder = Path(tempfile.mkdtemp(prefix="tapstack-test-", dir="/dev/shm"))
    host.defer(lambda: shutil.rmtree(folder))
    if folder.stat().st_dev == host.folder.stat().st_dev:
        raise Skip("the scratch folder is in /dev/shm too")
    return folder


def configure(host, folder, **far_settings):
    host.config.write_text(json.dumps({"pools": {
        "main": {"backing": str(host.folder / "disk.img"), "memory": "32MiB"},
        "far": {"backing": str(folder / "disk.img"), "memory": "32MiB", **far_settings}}}))


def start_two_pools(host, **far_settings):
    folder = second_disk(host)
    for place in host.folder, folder:
        host.sparse_file(place / "disk.img", GIB)
    configure(host, folder, **far_settings)
    host.ctl("pool", "format", "-c", host.config, "far")
    host.start_with_volumes(near="64MiB")
    host.ctl("volume", "create", "far/vm", "64MiB")
    return folder


def pool_threads(host):
    """Each one's name, and how often it has slept."""
    found = {}
    for task in Path(f"/proc/{host.tapdisk.pid}/task").iterdir():
        try:
            fields = dict(line.split(":\t") for line in (task / "status").read_text().splitlines())
        except OSError:
            continue
        if fields["Name"].startswith("pool "):
            found[fields["Name"]] = int(fields["voluntary_ctxt_switches"])
    return found


@test
def a_pool_on_a_second_disk_is_served_by_a_second_thread(host):
    if os.cpu_count() < 2:
        raise Skip("this machine has one core")
    start_two_pools(host)
    handle = host.connect("far/vm")
    before = pool_threads(host)
    assert_equal(list(before), ["pool far"])
    wait_until(lambda: handle.pread(4096, 0) and
               pool_threads(host)["pool far"] > before["pool far"] + 100, "the thread to work")


@test
def pools_and_images_on_both_threads_keep_their_data_while_an_admin_works(host):
    folder = start_two_pools(host, thread="own")
    raw = Minor(host, f"aio:{host.sparse_file(folder / 'raw.img', 64 * MIB)}")
    parent = make_with_qemu(host, "parent.vhd", 64 * MIB)
    (folder / parent.name).symlink_to(parent)
    chain = Minor(host, f"vhd:{make_child(folder / 'child.vhd', parent)}")
    policy = host.folder / "policy.yaml"
    policy.write_text("guests: {vm: {weight: 1}}\n")
    host.spawn("tap-agent", "-p", policy)

    def fio(*options):
        uris = host.uri("main/near"), host.uri("far/vm"), raw.uri, chain.uri
        return host.spawn("fio", "--ioengine=nbd", "--rw=randwrite", "--bsrange=512-128k",
                          "--iodepth=16", "--size=24m", "--verify=crc32c", *options,
                          *(word for uri in uris for word in ("--name=job", f"--uri={uri}")))

    writing = fio("--fsync=200")
    rounds = 0
    while rounds < 3 or writing.poll() is None:
        rounds += 1
        policy.write_text(f"guests: {{vm: {{weight: {rounds + 1}}}}}\n")
        wait_until(lambda: (host.guest("vm") or {}).get("weight") == rounds + 1, "the weight")
        host.ctl("volume", "clone", "far/vm", "far/copy")
        copy = host.connect("far/copy")
        host.ctl("volume", "resize", "far/copy", "128MiB")
        host.connect("far/copy").pwrite(b"end", 128 * MIB - 3)
        copy.shutdown()
        host.ctl("pool", "scrub", "far")
        host.await_idle("far/copy")
        host.ctl("volume", "delete", "far/copy")
        raw.ctl("pause")
        raw.ctl("unpause")
    assert_equal(writing.wait(PATIENCE), 0)

    host.kill()
    host.start()
    assert_equal(fio("--verify_only").wait(PATIENCE), 0)


@test
def a_cache_on_another_threads_disk_is_refused_until_a_restart_joins_the_pools(host):
    folder = start_two_pools(host, thread="own")
    data = random_bytes(MIB, 1)
    host.connect("far/vm").pwrite(data, 0)
    ssd = host.sparse_file("ssd.img", 128 * MIB)
    configure(host, folder, thread="own", cache={"device": str(ssd)})
    host.refused("tap-ctl", "cache", "attach", "far", naming=[ssd, "restart tapdisk"])

    host.restart()
    host.ctl("cache", "attach", "far")
    assert_equal(host.pool("far")["cache"]["state"], "ok")
    assert_equal(list(pool_threads(host)), ["pool main"])
    assert_equal(host.connect("far/vm").pread(MIB, 0), data)


main()
