#!/usr/bin/python3
"""The Debian package that `make deb` has built, and an installation from a fresh clone."""

import os
import re
import socket
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from harness import (BIN_DIR, MIB, PATIENCE, Skip, assert_equal, main, random_bytes,  # noqa: E402
                     test)
from manual import from_page  # noqa: E402

SOURCE = Path(__file__).resolve().parents[2]
[PACKAGE] = BIN_DIR.parent.glob("tapstack_*.deb")


def use_programs_in(host, folder):
    host.environment["PATH"] = f"{folder}:/usr/bin:/bin"


def unpack(host):
    root = host.folder / "root"
    host.run("dpkg-deb", "--extract", PACKAGE, root)
    use_programs_in(host, root / "usr/sbin")
    return root


def assert_does_its_job(host):
    host.configure(cache=128 * MIB)
    host.start_with_volumes(a="1GiB", b="1GiB")
    data = random_bytes(MIB, 1)
    for volume in "main/a", "main/b":
        host.connect(volume).pwrite(data, 0)
    host.restart()
    assert_equal(host.connect("main/b").pread(MIB, 0), data)
    assert_equal(host.pool()["used_bytes"], MIB)
    assert Path(f"/proc/{host.tapdisk.pid}/exe").resolve().is_relative_to(host.folder)


@test
def lintian_finds_no_error(host):
    host.run("lintian", "--fail-on=error", PACKAGE)


@test
def the_packages_programs_do_their_job_outside_the_checkout(host):
    unpack(host)
    assert_does_its_job(host)


@test
def both_daemons_signal_readiness_with_the_packages_own_configuration(host):
    settings = unpack(host) / "etc/tapstack"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(host.folder / "notify"))
        manager.settimeout(PATIENCE)
        host.environment["NOTIFY_SOCKET"] = manager.getsockname()
        host.tapdisk = host.spawn("tapdisk", "-c", settings / "tapdisk.yaml")
        assert_equal(manager.recv(100), b"READY=1")
        assert_equal(host.status()["pools"], [])
        host.spawn("tap-agent", "-p", settings / "policy.yaml")
        assert_equal(manager.recv(100), b"READY=1")
        assert_equal(host.status()["policy"]["state"], "ok")


@test
def the_man_pages_render_and_hold_every_command(host):
    pages = unpack(host) / "usr/share/man/man8"
    for program in "tapdisk", "tap-agent", "tap-ctl":
        page = host.run("man", "--warnings", "--local-file", pages / f"{program}.8.gz")
        assert_equal(page.stderr, "")
        assert f"Usage: {program}" in page.stdout
    assert "tap-ctl pool accept-loss -c tapdisk.yaml main" in page.stdout


@test
def the_package_is_built_with_what_the_checkout_is(host):
    control = (SOURCE / "debian/control").read_text()
    needed = host.run(SOURCE / "scripts/install-packages", "--list", "build").stdout.split()
    assert_equal(set(re.findall(r"lib[\w-]+-dev", control)), set(needed) - {"gcc", "libc6-dev"})


@test
def a_clone_installs_under_its_prefix_and_keeps_an_admins_files(host):
    if not (SOURCE / ".git").exists():
        raise Skip("this tree is not a git checkout")
    host.run("git", "clone", "--quiet", SOURCE.as_uri(), "clone")
    policy = host.folder / "stage/etc/tapstack/policy.yaml"
    policy.parent.mkdir(parents=True)
    policy.write_text("# mine\n")
    host.environment = {name: value for name, value in host.environment.items()
                        if not name.startswith("MAKE")}
    building = host.spawn(*from_page("install.md", "make install").split(), "-C", "clone",
                          "CFLAGS=-O0", "PREFIX=/opt/tap", f"DESTDIR={host.folder}/stage")
    assert_equal(building.wait(), 0)
    host.run("rm", "-rf", "clone")

    prefix = host.folder / "stage/opt/tap"
    assert_equal(sorted(os.listdir(host.folder / "stage")), ["etc", "opt"])
    assert_equal(policy.read_text(), "# mine\n")
    assert os.access(host.folder / "stage/etc/xen/scripts/block-tapdisk", os.X_OK)
    assert "=/opt/tap/sbin/tapdisk " in (prefix / "lib/systemd/system/tapdisk.service").read_text()
    use_programs_in(host, prefix / "sbin")
    assert_does_its_job(host)


main()
