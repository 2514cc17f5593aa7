#!/usr/bin/python3
"""Types the how-to pages' commands, and sees that they do what the pages say."""

import errno
import json
import os
import re
import shutil
import urllib.request

from aged_pool import POOL_BYTES, AgedPool
from block_traces import READ, write_blktrace
from cluster import reserve_endpoint
from harness import GIB, KIB, MIB, assert_equal, main, nbd_errno, random_bytes, test, wait_until
from manual import (CONFIG, HOW_TO, POLICY, SOURCE, exceptions, followed_pages, follows, move_in,
                    page_commands)
from manual_exceptions import FOLLOWED_ELSEWHERE, NOT_RUN, RUN_ELSEWHERE
from minors import connect_to
from outages import Server, await_state
from vhd_files import make_child

DATA = random_bytes(64 * KIB, 1)
DISK = "dev/disk/by-id/ata-DISK"


def write(host, volume, data=DATA):
    handle = host.connect(volume)
    handle.pwrite(data, 0)
    handle.flush()
    handle.shutdown()
    host.await_idle(volume)


def assert_holds(host, volume, data=DATA):
    handle = host.connect(volume)
    assert_equal(handle.pread(len(data), 0), data)
    handle.shutdown()
    host.await_idle(volume)


def start_with_data(host, backing=None):
    """The pool main has the volume vm1."""
    host.configure(backing or host.sparse_file(DISK, 32 * MIB))
    host.start_with_volumes(vm1="4MiB")
    write(host, "main/vm1")


def make_image(host, name, image_format="raw", *options):
    source = host.folder / "source"
    source.write_bytes(DATA.ljust(4 * MIB, b"\0"))
    host.run("qemu-img", "convert", "-f", "raw", "-O", image_format, *options, source, name)


def assert_image_holds_data(host, name, image_format="raw"):
    host.run("qemu-img", "dd", "-f", image_format, f"if={name}", "of=start", "bs=64k", "count=1")
    assert_equal((host.folder / "start").read_bytes(), DATA)


def flip_byte(path, offset):
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), bytes([os.pread(file.fileno(), 1, offset)[0] ^ 1]), offset)


def damage_first_block(host):
    host.stop()
    flip_byte(host.folder / DISK, (host.folder / DISK).read_bytes().index(DATA[:4 * KIB]))
    host.start()


def start_agent(host, reader):
    (host.folder / POLICY[1:]).write_text("{}")
    reader.start_agent(host, "-p", host.folder / POLICY[1:])
    wait_until(lambda: host.status()["policy"]["state"] == "ok", "the policy")


def await_setting(host, guest, key, value):
    wait_until(lambda: (host.guest(guest) or {}).get(key) == value, f"{guest}'s {key}")


def assert_doctor_is_content(report):
    """With all but Xen, since the machine that runs this may be a Xen guest."""
    assert re.search(r"^ok +pools +pool main is ok", report, re.MULTILINE), report
    assert not re.search(r"^failure +(?! |modules|xenstore|hotplug)", report, re.MULTILINE), report


@test
def every_command_of_a_how_to_page_is_run_or_listed_with_a_reason(host):
    for page in HOW_TO.glob("*.md"):
        if page.name not in followed_pages and page.name not in FOLLOWED_ELSEWHERE:
            for command in page_commands(page):
                assert command.startswith(exceptions(page.name)), f"no test runs {command}"
    for name in {*NOT_RUN, *RUN_ELSEWHERE}:
        for beginning in exceptions(name):
            assert any(command.startswith(beginning) for command in page_commands(HOW_TO / name)), \
                f"{name} no longer has {beginning}"
    for name, other in FOLLOWED_ELSEWHERE.items():
        assert f'@follows("{name}")' in (SOURCE / other).read_text(), other
    for name, others in RUN_ELSEWHERE.items():
        for other, beginnings in others.items():
            text = (SOURCE / other).read_text()
            for beginning in beginnings:
                assert f'page_commands(HOW_TO / "{name}")' in text or \
                    re.search(rf"from_page\W+{name}\W+{re.escape(beginning)}", text), \
                    f"{other} does not take {beginning} from {name}"


@follows("first-host.md")
def a_first_host_gets_a_pool_a_clone_and_a_policy(host, reader):
    host.sparse_file("dev/disk/by-id/ata-EXAMPLE_DISK", 256 * MIB)
    host.sparse_file("dev/disk/by-id/ata-EXAMPLE_SSD", 32 * MIB)
    shutil.copy(SOURCE / "config/initial/tapdisk.yaml", host.config)
    host.start()
    start_agent(host, reader)
    assert_doctor_is_content(reader.type("Make a pool", exits=any))
    assert_equal((host.pool()["state"], host.pool()["cache"]["state"]), ("ok", "ok"))
    reader.type("Make a guest's disk")
    assert_holds(host, "main/vm1", (host.folder / "tiny.raw").open("rb").read(MIB))
    reader.type("Give it a weight and a limit")
    host.announce_domains("vm1")
    await_setting(host, "vm1", "weight", 300)


@follows("guest-disks.md")
def a_disk_is_created_grown_and_cloned(host, reader):
    host.start_with_volumes()
    assert "main/vm1" in reader.type("A guest needs a disk")
    write(host, "main/vm1")
    guest = host.connect("main/vm1")
    reader.type("A disk is too small")
    assert_equal(host.connect("main/vm1").get_size(), 30 * GIB)
    reader.type("You want another guest like this one")
    assert_holds(host, "main/vm2")
    guest.shutdown()

    reader.type("A guest holds secrets")
    write(host, "main/vault")
    assert_equal(host.pool()["used_bytes"], 2 * len(DATA))

    write(host, "main/vm2", bytes(len(DATA)))
    make_image(host, "disk.qcow2", "qcow2")
    assert 'export="main/vault"' in reader.type("A program in dom0 needs a volume")
    assert_holds(host, "main/vm2")
    assert_equal(sorted(host.volumes()), ["main/vault", "main/vm1", "main/vm2"])


@follows("import.md")
def images_are_imported_backed_up_restored_and_salvaged(host, reader):
    reader.own_words["20GiB"] = "4MiB"
    host.configure(host.sparse_file(DISK, 32 * MIB))
    host.start_with_volumes()
    (host.folder / "dev/vg0").mkdir()
    make_image(host, "dev/vg0/vm1")
    make_image(host, "debian.qcow2", "qcow2")
    make_image(host, "vm.vmdk", "vmdk", "-o", "subformat=monolithicFlat")
    reader.type("You have a logical volume or a raw image")
    for _ in "qcow2", "vmdk":
        reader.type("You have a qcow2, VMDK, VHDX, VDI or VHD image")
    guest = host.connect("main/vm1")
    for _ in "raw", "qcow2":
        reader.type("You want a backup")
    guest.shutdown()
    host.await_idle("main/vm1")
    assert_image_holds_data(host, "vm1.raw")
    assert_image_holds_data(host, "vm1.qcow2", "qcow2")
    reader.type("You want to restore a backup")
    for volume in "vm1", "template", "esxi", "vm1-restored":
        assert_holds(host, f"main/{volume}")

    damage_first_block(host)
    assert "4096 bytes at offset 0 are lost" in reader.type("Rescuing a failing disk", exits=[5])
    assert_equal((host.folder / "rescued.raw").read_bytes()[:len(DATA)],
                 bytes(4 * KIB) + DATA[4 * KIB:])


@follows("bandwidth.md")
def a_saved_policy_takes_effect_and_is_explained(host, reader):
    host.start_with_volumes(db="1MiB")
    start_agent(host, reader)
    guest = host.connect("main/db")
    reader.save("One guest needs more, and others should get less", POLICY)
    assert "ci-*" in reader.type("One guest needs more, and others should get less")
    await_setting(host, "db", "weight", 1000)
    assert re.search(r"weight\b.* 1000", reader.type("A guest is slow"))
    reader.save("A group of guests should get a fixed part", POLICY)
    await_setting(host, "db", "service", "shop")
    guest.shutdown()


@follows("pools.md")
def a_pool_is_added_grown_shrunk_renamed_and_removed(host, reader):
    start_with_data(host)
    host.sparse_file("dev/disk/by-id/nvme-NEW", 32 * MIB)
    reader.save("You have a new disk", CONFIG)
    reader.type("You have a new disk")
    host.ctl("volume", "create", "fast/vm2", "1MiB")
    write(host, "fast/vm2")

    os.truncate(host.folder / DISK, 128 * MIB)
    reader.type("A pool needs more room")
    assert host.pool()["capacity_bytes"] > 100 * MIB

    reader.own_words["500GiB"] = "48MiB"
    reader.stand_ins["lvreduce -L 500GiB /dev/vg0/pool"] = \
        lambda: os.truncate(host.folder / DISK, 48 * MIB)
    for _ in "shrink", "cut":
        reader.type("You want to make a pool smaller")
    assert host.pool()["device_bytes"] <= 48 * MIB

    reader.save("You want to rename a pool", CONFIG)
    reader.type("You want to rename a pool")
    assert_holds(host, "flash/vm2")

    reader.save("You want to take a pool out of service", CONFIG)
    reader.type("You want to take a pool out of service")
    assert_equal(list(host.volumes()), ["main/vm1"])
    assert_holds(host, "main/vm1")


@follows("slow-pool.md")
def a_scattered_pool_is_found_out_and_defragmented(host, reader):
    host.configure(host.sparse_file(DISK, POOL_BYTES), defrag="off")
    pool = AgedPool(host)
    assert "FRAGMENTATION" in reader.type("Find out whether the data is scattered")
    for _ in "defrag", "cancel":
        reader.type("Defragment it now")
    assert host.pool()["moved_bytes"] > 0
    pool.assert_intact()

    host.config.write_text(json.dumps({"pools": {"main": {"backing": str(host.folder / DISK)}}}))
    host.restart()
    reader.save("You want to choose when data moves", CONFIG)
    assert "has taken its new settings" in reader.type("You want to choose when data moves")


@follows("ssd.md")
def an_ssd_is_added_replaced_and_given_up(host, reader):
    def assert_cache(device):
        cache = host.pool()["cache"]
        assert_equal((cache["state"], cache["device"]), ("ok", str(device)))

    start_with_data(host)
    old, new = (host.sparse_file(f"dev/disk/by-id/nvme-{name}", 32 * MIB)
                for name in ("SSD", "NEW"))
    reader.save("You want to add an SSD", CONFIG)
    reader.type("You want to add an SSD")
    assert_cache(old)

    reader.type("You want to replace or remove the SSD")
    assert_equal(host.pool()["cache"]["state"], "none")
    reader.save("You want to replace or remove the SSD", CONFIG)
    reader.type("You want to replace or remove the SSD")
    assert_cache(new)

    host.stop()
    host.sparse_file(new, 32 * MIB)
    host.start()
    assert_equal(host.pool()["cache"]["state"], "failed")
    reader.type("The SSD has died")
    assert_cache(new)

    while True:
        write(host, "main/vm1")  # from its flush on, the pool relies on the SSD
        host.kill()
        (host.run_dir / "main.rescue").unlink()
        host.sparse_file(new, 32 * MIB)
        attach = host.run("tap-ctl", "cache", "attach", "-c", host.config, "main", check=False)
        if attach.returncode != 0:
            break
        host.start()  # it had been idle for so long that it needed no cache
    host.start("--wait")
    await_state(host, "unavailable", reason="accept-loss")
    assert "main/vm1" in reader.type("The SSD has died together with the power")
    assert_cache(new)
    assert_holds(host, "main/vm1")


@follows("sizing.md")
def a_trace_gives_the_hits_for_each_size_of_cache(host, reader):
    reader.own_words["16G,64G,256G"] = "2M,8M"
    write_blktrace(host, "sdb", [(READ, 0, 6 * MIB)] * 2)
    small, large = map(int, re.findall(r"^hits +(\d+)", reader.type("The SSD"), re.MULTILINE))
    assert small < large == 6 * MIB // (4 * KIB)


@follows("devices.md")
def a_pool_is_formatted_on_mapped_devices_and_waited_for(host, reader):
    (host.folder / "dev/urandom").symlink_to("/dev/urandom")
    (host.folder / "etc/xen/auto").mkdir(parents=True)
    shutil.copy(SOURCE / "config/initial/tapdisk.yaml", host.config)
    host.start()
    reader.type("Encrypting a pool")
    key = (host.folder / "etc/tapstack/luks.key").stat()
    assert_equal((key.st_size, key.st_mode & 0o777), (64, 0o600))

    for name in "pooldisk", "poolssd":
        host.sparse_file(f"dev/mapper/{name}", 32 * MIB)
    reader.save("Encrypting a pool", CONFIG)
    reader.type("Encrypting a pool")
    reader.type("Disks that come late at boot")
    assert_equal((host.pool()["state"], host.pool()["cache"]["state"]), ("ok", "ok"))


@follows("copies.md")
def a_copy_of_a_pools_disk_is_put_back(host, reader):
    start_with_data(host)
    reader.type("You want to copy a pool's disk")
    write(host, "main/vm1", random_bytes(len(DATA), 2))
    reader.type("You want to put a copy back")
    assert_holds(host, "main/vm1")


@follows("outages.md")
def a_guest_goes_on_when_its_disk_is_back_under_another_name(host, reader):
    server = Server(host, "disk", 32 * MIB)
    start_with_data(host, server.uri)
    guest = host.connect("main/vm1")
    server.kill()
    await_state(host, "unavailable")
    assert "unavailable" in reader.type("Bring the device back")
    older = host.folder / "older"
    host.run("cp", "--sparse=always", server.file, older)

    server.file.rename(host.folder / DISK)
    reader.save("The device has come back under another name", CONFIG)
    reader.type("The device has come back under another name")
    assert_equal(guest.pread(len(DATA), 0), DATA)
    guest.shutdown()

    host.stop()
    older.rename(server.file)
    server.start()
    host.configure(server.uri)
    host.start()
    guest = host.connect("main/vm1")
    server.kill()
    await_state(host, "unavailable")
    (host.folder / DISK).rename(server.file)
    server.start()
    assert host.run("tap-ctl", "reload", check=False).returncode != 0
    guest.shutdown()
    wait_until(lambda: not host.status()["disks"], "the guest to go")
    reader.type("The device is back, but the pool stays unavailable")
    assert_holds(host, "main/vm1")


@follows("trouble.md")
def a_damaged_pool_is_scrubbed_restored_left_and_repaired(host, reader):
    start_with_data(host)
    assert_doctor_is_content(reader.type("When something is wrong", exits=any))
    host.ctl("volume", "snapshot", "main/vm1", "main/vm1-monday")
    assert "main/vm1-monday" in reader.type("The pool is full")
    assert_equal(list(host.volumes()), ["main/vm1"])

    damage_first_block(host)
    assert "main/vm1" in reader.type("Blocks are damaged", exits=[errno.EBADMSG])
    assert_equal(nbd_errno(host.connect("main/vm1").pread, 512, 0), "EIO")
    make_image(host, "backup.raw")
    reader.type("Blocks are damaged")
    assert_equal((host.pool()["damaged_blocks"], host.pool()["repaired_blocks"]), (0, 1))

    config = json.loads(host.config.read_text())
    config["pools"]["new"] = {"backing": str(host.sparse_file("new.img", 32 * MIB))}
    host.config.write_text(json.dumps(config))
    host.ctl("pool", "format", "-c", host.config, "new")
    host.ctl("reload")
    host.await_idle("main/vm1")
    reader.type("Blocks are damaged")
    assert_holds(host, "new/vm1")

    host.stop()
    flip_byte(host.folder / DISK, 100)  # the superblock
    host.start()
    await_state(host, "unavailable")
    assert "is repaired" in reader.type("The pool's metadata is damaged", exits=[errno.EBADMSG, 0])
    await_state(host, "ok")
    host.stop()
    reader.type("The pool's metadata is damaged")
    host.start()
    reader.type("The pool's metadata is damaged")
    assert_holds(host, "main/vm1")


@follows("monitoring.md")
def a_host_is_watched_scraped_and_scrubbed(host, reader):
    def scrape():
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as answer:
                return answer.read().decode()
        except OSError:
            return None

    endpoint = reserve_endpoint(host)
    url = f"http://{endpoint}/metrics"
    reader.own_words.update({"127.0.0.1:9750": endpoint, "5s": "100ms"})
    start_with_data(host)
    start_agent(host, reader)
    assert re.search(r"^main +ok ", reader.type("You want to look now"), re.MULTILINE)
    reader.type("You want graphs and alerts")
    assert "tapstack_up 1" in wait_until(scrape, "the metrics")
    reader.type("You want to find damage before a guest does")
    assert host.pool()["last_scrub"]


@follows("hosts.md")
def hosts_follow_a_controller_and_then_its_standby(xen1, reader):
    def await_following(host, endpoint):
        wait_until(lambda: host.status().get("following", {}).get("controller") == endpoint,
                   f"a host to follow {endpoint}")

    first, standby = reserve_endpoint(xen1), reserve_endpoint(xen1)
    reader.own_words.update({"0.0.0.0:7410": first, "xen1:7410": first, "xen2:7410": standby})
    xen2, xen3 = move_in(xen1.another_host()), move_in(xen1.another_host())
    xen1.sparse_file("dev/mapper/lun7", 32 * MIB)
    reader.save("Say what is shared", CONFIG)
    xen1.format()
    reader.save("Say who gets what", POLICY)
    reader.type("Make certificates")
    for number, host in enumerate([xen1, xen2, xen3], 1):
        shutil.copytree(xen1.folder / f"tls/xen{number}", host.folder / "etc/tapstack/tls")
        (host.folder / POLICY[1:]).write_text((xen1.folder / POLICY[1:]).read_text())
        host.start()

    reader.type("Start the agents")
    reader.type("Start the agents", on=xen2)
    await_following(xen2, first)
    reader.type("Start the agents")
    assert "xen2" in json.dumps(xen1.status()["controller"]["hosts"])

    reader.type("You want a standby controller", on=xen2)
    reader.type("You want a standby controller", on=xen3)
    reader.agents[xen1].terminate()
    await_following(xen3, standby)

    reader.type("You want to add or remove a host")
    shutil.copytree(xen1.folder / "tls/xen4", xen3.folder / "etc/tapstack/tls", dirs_exist_ok=True)
    reader.start_agent(xen3, "-p", POLICY[1:], "--tls-dir", "etc/tapstack/tls",
                       "--controller", standby)
    wait_until(lambda: "xen4" in json.dumps(xen2.status()["controller"]["hosts"]), "xen4")


@follows("from-blktap.md")
def a_vhd_is_made_snapshotted_and_imported(host, reader):
    def write_to_minor(data, offset):
        handle = connect_to(host.run_dir / f"nbd{pid}.0")
        handle.pwrite(data, offset)
        handle.shutdown()

    heading = "You need a new VHD, or a snapshot of one"
    host.start_with_volumes()
    pid = re.search(r"pid=(\d+) minor=0 ", reader.type(heading))[1]
    reader.own_words["1234"] = pid
    reader.stand_ins["vhd-util snapshot -n /srv/vm1-new.vhd -p /srv/vm1.vhd"] = \
        lambda: make_child(host.folder / "srv/vm1-new.vhd", host.folder / "srv/vm1.vhd")
    write_to_minor(DATA, 0)
    reader.type(heading)
    write_to_minor(b"child", 0)
    reader.type(heading)
    assert_equal(host.ctl("list"), "")
    assert_image_holds_data(host, "srv/vm1.vhd", "vpc")
    reader.type("Move a disk into a pool")
    assert_holds(host, "main/vm1", b"child" + DATA[5:])


main()
