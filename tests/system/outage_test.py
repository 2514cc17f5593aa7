#!/usr/bin/python3
"""A pool whose device is lost waits for it, and recovers by itself."""

import random
import shutil
import signal
import time

import nbd

from harness import (KIB, MIB, PATIENCE, assert_equal, main, nbd_errno, random_bytes, test,
                     wait_until)
from minors import finish, start_write
from outages import (Server, assert_serves, await_state, configure, hang, mount_fuse,
                     start_pools)


def start_read(handle, length, offset):
    buffer = nbd.Buffer(length)
    return buffer, handle.aio_pread(buffer, offset)


def assert_consistent(host):
    host.ctl("pool", "scrub", "main")
    host.stop()
    host.ctl("pool", "check", "-c", host.config, "main")


@test
def an_idle_pool_shows_the_loss_of_its_server_and_guests_wait_for_its_return(host):
    disk = Server(host, "disk")
    start_pools(host, main=disk.uri)
    handle, data = host.connect("main/vm"), random_bytes(MIB, 1)
    handle.pwrite(data, 0)
    handle.flush()
    for how in signal.SIGKILL, signal.SIGTERM:
        disk.process.send_signal(how)
        await_state(host, "unavailable", reason=disk.uri)
        disk.process.wait(PATIENCE)
        buffer, read = start_read(handle, MIB, 0)
        write, flush = start_write(handle, b"meanwhile", 2 * MIB), handle.aio_flush()
        newcomer = host.connect("main/vm")

        for command in (["volume", "create", "main/new", "1MiB"], ["volume", "list", "main"],
                        ["pool", "scrub", "main"], ["pool", "grow", "main"],
                        ["cache", "drain", "main"]):
            host.refused("tap-ctl", *command, naming=["pool main is unavailable", disk.uri])
        assert disk.uri in host.ctl("status") and disk.uri in host.ctl("top", "--json", "-i100ms")
        doctor = host.run("tap-ctl", "doctor", "-c", host.config, check=False)
        assert doctor.returncode and "pool main is unavailable" in doctor.stdout
        assert_equal(handle.aio_in_flight(), 3)

        disk.start()
        for cookie in read, write, flush:
            finish(handle, cookie)
        assert buffer.to_bytearray() == data
        assert_equal(newcomer.pread(9, 2 * MIB), b"meanwhile")
        assert_equal((host.pool()["state"], host.pool()["reason"]), ("ok", None))
    assert_equal(host.log().count("pool main is served again"), 2)
    assert_consistent(host)


@test
def no_acknowledged_write_is_lost_with_a_server_that_dies_under_load(host):
    for cache in {}, {"cache": {"device": host.sparse_file("ssd.img", 128 * MIB)}}:
        disk = Server(host, f"disk{len(cache)}")
        start_pools(host, main={"backing": disk.uri, **cache})
        handle, chance = host.connect("main/vm"), random.Random(1)
        slot_bytes, slots = 17 * 512, 1500
        model = bytearray(slots * slot_bytes)
        for _ in range(3):
            cookies = []
            for number, slot in enumerate(chance.sample(range(slots), 1000)):
                data = chance.randbytes(slot_bytes)
                model[slot * slot_bytes:(slot + 1) * slot_bytes] = data
                cookies.append(start_write(handle, data, slot * slot_bytes))
                if chance.random() < 0.02:
                    cookies.append(handle.aio_flush())
                while handle.aio_in_flight() > 16:
                    handle.poll(-1)
                if number == 500:
                    disk.kill()
                    disk.start()
            for cookie in cookies:
                finish(handle, cookie)
            assert handle.pread(len(model), 0) == model
        wait_until(lambda: host.log().count("served again") >= 3 * (1 + len(cache)), "recoveries")
        assert_equal(host.pool()["cache"]["state"], "ok" if cache else "none")
        assert "cannot read" not in host.log() and "--repair" not in host.log()
        host.restart()
        assert host.connect("main/vm").pread(len(model), 0) == model
        assert_consistent(host)


@test
def a_server_that_dies_again_at_any_write_of_the_recovery_is_outlasted(host):
    disk = Server(host, "disk", 64 * MIB)
    start_pools(host, main=disk.uri)
    handle, data = host.connect("main/vm"), random_bytes(64 * KIB, 1)
    disk.hang()
    handle.pwrite(data, 0)
    disk.kill()
    await_state(host, "unavailable")
    flush = handle.aio_flush()

    # Each server takes one write more than the last, and then says that it is going.
    count, limit = host.folder / "count", host.folder / "limit"
    limit.write_text("0")
    host.nbdkit(
        "disk", "eval", f"get_size=echo {64 * MIB}", "flush=exit 0",
        f"open=echo 0 >{count}; echo $(($(cat {limit}) + 1)) >{limit}",
        f"pread=dd if={disk.file} skip=$4 count=$3 bs=1M iflag=count_bytes,skip_bytes",
        f"""pwrite=dd of={disk.file} seek=$4 bs=1M oflag=seek_bytes conv=notrunc 2>/dev/null
            echo $(($(cat {count}) + 1)) >{count}
            [ $(cat {count}) -lt $(cat {limit}) ] || {{ echo ESHUTDOWN >&2; exit 1; }}""")
    finish(handle, flush)
    assert int(limit.read_text()) > 3
    assert handle.pread(len(data), 0) == data
    limit.write_text("1000000")
    assert_consistent(host)


@test
def another_pool_or_an_older_copy_is_not_served_to_waiting_guests(host):
    disk = Server(host, "disk", 64 * MIB)
    other, earlier_run, same_run, latest = (host.folder / name for name in "abcd")
    start_pools(host, main=disk.uri)
    host.stop()
    shutil.copy(disk.file, other)
    host.format("--force")
    host.start()
    host.ctl("volume", "create", "main/vm", "64MiB")
    host.stop()
    shutil.copy(disk.file, earlier_run)
    host.start()
    handle = host.connect("main/vm")
    handle.pwrite(b"old", 0, nbd.CMD_FLAG_FUA)
    shutil.copy(disk.file, same_run)
    handle.pwrite(b"new", 0, nbd.CMD_FLAG_FUA)
    disk.hang()
    handle.pwrite(b"unflushed", 4096)
    disk.kill()
    shutil.copy(disk.file, latest)
    await_state(host, "unavailable")
    buffer, read = start_read(handle, 8192, 0)

    for wrong, cause in (other, "different pool"), (earlier_run, "copy"), (same_run, "copy"):
        shutil.copy(wrong, disk.file)
        disk.start()
        await_state(host, "unavailable", reason=cause)
        host.refused("tap-ctl", "reload", naming=cause)
        disk.kill()
        await_state(host, "unavailable", reason="cannot connect")
        assert disk.file.read_bytes() == wrong.read_bytes()
    shutil.copy(latest, disk.file)
    disk.start()
    finish(handle, read)
    assert_equal(buffer.to_bytearray(), b"new".ljust(4096, b"\0") + b"unflushed".ljust(4096, b"\0"))


@test
def a_local_disk_that_vanishes_is_found_again_under_a_new_device(host):
    image = host.sparse_file("disk.img", 256 * MIB)
    device, link = host.loop_device(image), host.folder / "by-id"
    link.symlink_to(device)
    start_pools(host, main=link)
    handle, data = host.connect("main/vm"), random_bytes(MIB, 1)
    for busy in False, True:
        handle.pwrite(data[::-1], 0)
        handle.flush()
        hang(host, host.tapdisk)  # so that the copy is what the disk last held
        shutil.copy(image, kept := host.folder / f"kept-{busy}.img")
        link.unlink()
        host.sparse_file(image, 0)
        host.run("losetup", "--set-capacity", device)
        host.tapdisk.send_signal(signal.SIGCONT)
        if not busy:
            await_state(host, "unavailable", reason=link)
        finish_later = [start_write(handle, data, 0), handle.aio_flush()]
        while handle.aio_get_direction() & nbd.AIO_DIRECTION_WRITE:
            handle.poll(-1)
        await_state(host, "unavailable", reason="does not exist")
        link.symlink_to(device := host.loop_device(image := kept))
        for cookie in finish_later:
            finish(handle, cookie)
        assert handle.pread(MIB, 0) == data
    assert_consistent(host)


@test
def a_local_disk_that_fails_only_some_reads_is_not_taken_for_lost(host):
    disk = host.sparse_file("disk.img", 64 * MIB)
    start_pools(host, main=disk)
    for piece in range(2):
        host.connect("main/vm").pwrite(random_bytes(16 * MIB, piece), piece * 16 * MIB)
    host.stop()
    half_readable, _ = mount_fuse(
        host, "eval", f"get_size=echo {64 * MIB}", "flush=true",
        f"pread=[ $(($3 + $4)) -le {32 * MIB} ] && "
        f"dd if={disk} bs=1M skip=$4 count=$3 iflag=skip_bytes,count_bytes status=none",
        f"pwrite=dd of={disk} bs=1M seek=$4 oflag=seek_bytes conv=notrunc status=none")
    configure(host, main=half_readable)
    host.start()
    handle = host.connect("main/vm")
    errors = {nbd_errno(handle.pread, MIB, offset * MIB) for offset in range(32)}
    assert_equal(errors, {None, "EIO"})
    assert "unavailable" not in host.log()
    host.kill()


@test
def a_client_that_dies_while_its_pool_is_away_leaves_no_writes_behind(host):
    disk = Server(host, "disk")
    start_pools(host, main=disk.uri)
    handle = host.connect("main/vm")
    disk.kill()
    await_state(host, "unavailable")
    start_write(handle, b"late" * 1024, 0)
    del handle
    wait_until(lambda: not host.status()["disks"], "the client to be let go")
    disk.start()
    assert_equal(host.connect("main/vm").pread(4, 0), bytes(4))


@test
def commands_that_the_loss_interrupts_fail_with_its_cause(host):
    disk = Server(host, "disk")
    start_pools(host, main=disk.uri)
    host.connect("main/vm").pwrite(random_bytes(4 * MIB, 1), 0, nbd.CMD_FLAG_FUA)
    disk.hang()
    commands = [host.spawn("tap-ctl", *words) for words in (
        ["pool", "scrub", "main"], ["volume", "snapshot", "main/vm", "main/copy"])]
    wait_until(lambda: "main/copy" in host.volumes() or commands[1].poll(), "the snapshot")
    disk.kill()
    assert all(command.wait(PATIENCE) > 0 for command in commands)
    assert disk.uri in host.log("tap-ctl")
    disk.start()
    await_state(host, "ok")
    assert_equal(host.pool()["damaged_blocks"], 0)
    assert_consistent(host)


@test
def a_pool_that_a_hung_cache_attach_keeps_from_returning_says_so(host):
    disk = Server(host, "disk")
    ssd, ssd_server = host.nbdkit("ssd", "--filter=log", "--filter=delay", "memory", "128M",
                                  "logfile=ssd.log", "rdelay=3600")
    start_pools(host, main=disk.uri)
    configure(host, main={"backing": disk.uri, "cache": {"device": ssd}})
    attach = host.spawn("tap-ctl", "cache", "attach", "main")
    wait_until(lambda: "Read" in host.log("ssd"), "a look at the SSD")
    disk.kill()
    disk.start()
    await_state(host, "unavailable", reason="cache attach")
    ssd_server.kill()
    assert attach.wait(PATIENCE) > 0
    assert_serves(host, "main/vm")


@test
def a_stop_during_an_outage_keeps_what_was_acknowledged(host):
    disk = Server(host, "disk")
    start_pools(host, main=disk.uri, spare=host.sparse_file("spare.img", 256 * MIB))
    handle = host.connect("main/vm")
    disk.hang()
    handle.pwrite(b"unflushed", 0)
    disk.kill()
    await_state(host, "unavailable")
    handle.aio_flush()
    assert_serves(host, "spare/vm")
    host.stop(expected=1)
    assert_equal([path.name for path in host.run_dir.glob("*.rescue")], ["main.rescue"])
    disk.start()
    host.start()
    assert_equal(host.connect("main/vm").pread(9, 0), b"unflushed")


@test
def a_pool_whose_device_is_missing_at_the_start_opens_when_it_comes(host):
    late, good = (host.sparse_file(name, 256 * MIB) for name in ("late.img", "good.img"))
    start_pools(host, late=late, main=good)
    host.stop()
    late.rename(away := host.folder / "away")
    host.start()
    assert_serves(host, "main/vm")
    await_state(host, "unavailable", "late", reason="does not exist")
    client = host.spawn("nbdinfo", "--size", host.uri("late/vm"))
    time.sleep(3)  # for some more attempts, which must be quiet
    away.rename(late)
    assert_equal(client.wait(PATIENCE), 0)
    assert_serves(host, "late/vm")
    assert_equal(host.log().count("does not exist"), 1)


@test
def a_pool_takes_back_its_own_late_or_lost_cache_and_no_other_device(host):
    def await_cache(state):
        wait_until(lambda: host.pool()["cache"]["state"] == state, f"the cache to be {state}")

    ssd = Server(host, "ssd", 128 * MIB)
    start_pools(host, main={"backing": host.sparse_file("disk.img", 256 * MIB),
                            "cache": {"device": ssd.uri}})
    host.stop()
    ssd.kill()
    host.start()
    await_cache("failed")
    handle = host.connect("main/vm")
    ssd.start()
    await_cache("ok")
    handle.pwrite(data := random_bytes(64 * KIB, 1), 0, nbd.CMD_FLAG_FUA)

    ssd.kill()
    await_cache("failed")
    assert_equal(host.pool()["state"], "ok")
    _, blank = host.nbdkit("ssd", "--filter=log", "memory", "128M", "logfile=blank.log")
    wait_until(lambda: "Disconnect" in host.log("blank"), "a look at the blank device")
    blank.kill()
    blank.wait()
    assert "Write" not in host.log("blank")
    assert_equal(host.pool()["cache"]["state"], "failed")
    ssd.start()
    await_cache("ok")
    assert handle.pread(len(data), 0) == data
    assert_consistent(host)


@test
def with_no_pool_open_tapdisk_runs_only_if_told_to_wait(host):
    disk = host.folder / "disk.img"
    configure(host, main=disk)
    host.refused("tapdisk", "-c", host.config, naming=["pool main", disk])
    host.start("--wait")
    await_state(host, "unavailable", reason="does not exist")
    host.stop()
    host.start("--wait")
    host.sparse_file(disk, 256 * MIB)
    await_state(host, "unavailable", reason="pool format")
    host.format()
    await_state(host, "ok")


main()
