#!/usr/bin/python3
"""Boots the appliance from its disk, and types the first host's set-up into its serial console."""

import re
import sys
import time
from pathlib import Path

import pexpect

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "system"))
from harness import BIN_DIR, GIB, assert_equal, main, test  # noqa: E402
from manual import HOW_TO, blocks, from_page, page_commands  # noqa: E402

IMAGE = BIN_DIR.parent / "appliance.img"
PASSWORD = "chosen at the console"

# Everything is emulated, so only a hang should reach this.
PATIENCE = 1200
PROMPT = r"root@tapstack:\S+# "
GUEST_PROMPT = r"/ # "
GUEST_LOG = "/var/log/guest-vm1.log"

# Xen, dom0 and a guest under `xl console` all write to the one serial port.
DEATH = r"Triple fault|domain_crash|Kernel panic|Panic on CPU"


class Machine:
    def __init__(self, host, image, *firmware):
        host.run("qemu-img", "create", "-f", "qcow2", "-b", image, "-F", "raw", "boot.qcow2")
        disks = ["-drive", "id=boot,if=none,cache=unsafe,file=boot.qcow2",
                 "-device", "ide-hd,drive=boot,bus=ide.0,bootindex=0"]
        for port, name in enumerate(["DISK", "SSD"], 1):
            host.sparse_file(name, 2 * GIB)
            disks += ["-drive", f"id={name},if=none,cache=unsafe,format=raw,file={name}",
                      "-device", f"ide-hd,drive={name},bus=ide.{port},model=EXAMPLE,serial={name}"]
        # With a second processor, QEMU makes PVH guests triple-fault; see docs/contributing.md.
        self.console = pexpect.spawn(
            "qemu-system-x86_64",
            ["-accel", "tcg", "-M", "q35", "-smp", "1", "-m", "3072", "-nodefaults", "-vga", "std",
             "-cpu", "qemu64,+svm,+npt,+ssse3,+sse4.1,+sse4.2,+popcnt", "-display", "none",
             "-chardev", "stdio,id=console,signal=off", "-serial", "chardev:console",
             *disks, *firmware],
            cwd=host.folder, timeout=PATIENCE, encoding="utf-8", codec_errors="replace")
        self.console.logfile_read = open(host.folder / "console.log", "w")
        host.defer(lambda: self.console.close(force=True))

    def expect(self, *patterns, timeout=PATIENCE):
        """Returns which of them came. Any domain's death ends the test at once."""
        found = self.console.expect([DEATH, *patterns], timeout=timeout)
        if found == 0:
            self.fail("a domain or Xen has died")
        return found - 1

    def fail(self, reason):
        """Raises with the end of the serial console and, if dom0 still answers, of the guest's."""
        last_words = self.console.before[-2000:] + self.console.after
        self.console.sendcontrol("]")
        self.console.sendline(f"\ntail -n 60 {GUEST_LOG}; echo shown-$((6 * 7))")
        self.console.expect(["shown-42", pexpect.TIMEOUT, pexpect.EOF], timeout=60)
        raise AssertionError(f"{reason}:\n{last_words}{self.console.before}")

    def answer(self, question, line):
        self.expect(question)
        self.console.sendline(line)

    def type(self, line, prompt=PROMPT):
        """Returns what came before the next prompt. Xen buffers no more than one short line."""
        assert len(line) < 120
        self.console.sendline(line)
        if self.expect(prompt, PROMPT) == 1:
            self.fail(f"dom0's prompt came in place of {prompt!r}")
        return self.console.before

    def run(self, command, prompt=PROMPT):
        """Types a command, which may have a here-document, and asserts that it succeeds."""
        *lines, last = command.split("\n")
        for line in lines:
            self.type(line, "> ")
        output = self.type(last, prompt)
        assert "status=0" in self.type("echo status=$?", prompt), f"{command} failed:\n{output}"
        return output

    def log_guest_consoles(self):
        self.run("echo 'XENCONSOLED_ARGS=\"--log=guest --log-dir=/var/log\"' >>/etc/default/xen")
        self.run("systemctl restart xen")

    def await_guest_shell(self):
        """A guest that is still booting drops what is typed."""
        deadline = time.monotonic() + PATIENCE
        while found := self.expect(r"ready-42\s.*" + GUEST_PROMPT, PROMPT, pexpect.TIMEOUT,
                                   timeout=10):
            if found == 1:
                self.fail("the guest's console has ended")
            assert time.monotonic() < deadline, f"no shell in the guest:\n{self.console.before}"
            self.console.sendline("echo ready-$((6 * 7))")
        self.console.sendline("echo settled-$((6 * 7))")
        self.expect(r"settled-42\s.*" + GUEST_PROMPT)

    def in_guest(self, *commands):
        self.console.sendline("xl console vm1")
        self.await_guest_shell()
        output = [self.run(command, GUEST_PROMPT) for command in commands]
        self.console.sendcontrol("]")
        self.expect(PROMPT)
        return output[-1]

    def first_login(self):
        self.answer("tapstack login: ", "root")
        assert_equal(self.expect("New password: ", "Password: ", PROMPT), 0)
        self.console.sendline(PASSWORD)
        self.answer("Retype new password: ", PASSWORD)
        self.expect(PROMPT)

    def reboot(self):
        self.console.sendline("reboot")
        self.answer("tapstack login: ", "root")
        self.answer("Password: ", PASSWORD)
        self.expect(PROMPT)


def stop_and_start_tapdisk(machine):
    for stop, start in [(from_page("copies.md", "systemctl stop tapdisk"),
                         from_page("copies.md", "systemctl start tapdisk")),
                        (from_page("pools.md", "systemctl stop tapdisk"),
                         from_page("pools.md", "systemctl start tapdisk"))]:
        machine.run(f"{stop} && ! pidof tapdisk && {start} && tap-ctl status")
    machine.run(from_page("trouble.md", "systemctl restart tapdisk"))
    assert "stopped cleanly" in machine.run(from_page("trouble.md", "journalctl") + " --no-pager")


def open_both_disks_through_crypttab(machine):
    machine.run("systemctl stop tapdisk")
    machine.run(from_page("devices.md", "(umask"))
    [crypttab] = [block.text for block in blocks(HOW_TO / "devices.md") if "nofail" in block.text]
    for line in crypttab.replace("ata-", "ata-EXAMPLE_").splitlines():
        machine.run("cryptsetup luksFormat -q --pbkdf pbkdf2 " + " ".join(line.split()[1:3]))
        machine.run(f"echo {' '.join(line.split())} >>/etc/crypttab")
    machine.run(from_page("devices.md", "systemctl daemon-reload"))
    machine.run(from_page("devices.md", "systemctl start systemd-cryptsetup@"))
    machine.run("test -b /dev/mapper/pooldisk -a -b /dev/mapper/poolssd")


def assert_guest_has_its_notes(machine):
    assert "before-during-after" in machine.in_guest("echo 3 >/proc/sys/vm/drop_caches",
                                                     "cat /note /busy /late | tr -d '\\n'")


@test
def the_manual_leads_to_a_guest_whose_data_outlasts_an_upgrade_a_reboot_and_removal(host):
    machine = Machine(host, IMAGE)
    machine.first_login()
    machine.run("systemctl is-system-running --wait || ! systemctl --failed --no-pager")
    machine.log_guest_consoles()
    for command in page_commands(HOW_TO / "first-host.md"):
        machine.run(command)
    assert re.search(r"ok +xen +Xen 4\.\d+", machine.run("tap-ctl doctor"))
    machine.in_guest("echo before- >/note; sync",
                     "(until [ -e /stop ]; do echo during- >/busy; sync; sleep 1; done &)")
    assert re.search(r"^vm1 +300 ", machine.run("tap-ctl status"), re.MULTILINE)

    machine.run("before=$(pidof tapdisk); dpkg --install tapstack_*.deb")
    machine.run('[ "$(pidof tapdisk)" != "$before" ]')
    stop_and_start_tapdisk(machine)
    machine.in_guest("touch /stop; sleep 3; echo after >/late; sync", "! dmesg | grep 'I/O error'")
    assert_guest_has_its_notes(machine)

    machine.run(from_page("devices.md", "update-initramfs"))
    # Xen's own service saves the guest and restores it, which works only while tapdisk runs.
    machine.reboot()
    machine.run("systemctl is-system-running --wait || ! systemctl --failed --no-pager")
    assert_guest_has_its_notes(machine)

    machine.run("xl destroy vm1; dpkg --remove tapstack; ! pidof tapdisk")
    machine.run(from_page("install.md", "apt install ./").replace("build/", "") + " -y")
    machine.run(from_page("install.md", "systemctl enable"))
    machine.run("tap-ctl volume export main/vm1 vm1.raw")
    assert "after" in machine.run("debugfs -R 'cat /late' vm1.raw")

    machine.run("mkdir -p /etc/xen/auto; ln -s ../vm1.cfg /etc/xen/auto")
    machine.run(from_page("devices.md", "/etc/init.d/xendomains start"))
    machine.run("xl destroy vm1")
    open_both_disks_through_crypttab(machine)


@test
def a_disk_that_it_was_written_to_boots_xen_from_uefi_too(host):
    (host.folder / "build").symlink_to(IMAGE.parent)
    host.run(*from_page("install.md", "dd if=").replace("/dev/", "").split())
    machine = Machine(host, host.folder / "BOOT-DISK", "-bios", "/usr/share/ovmf/OVMF.fd")
    machine.expect(r"\(XEN\) .*EFI")
    machine.expect(r"\(XEN\) Freed \d+kB init memory")


main(patience=3 * PATIENCE)
