"""The how-to pages' commands that manual_test.py does not run, each given by its beginning."""

# The pages that a test other than manual_test.py follows.
FOLLOWED_ELSEWHERE = {"ceph.md": "tests/ceph/manual_test.py"}

APPLIANCE = "tests/package/appliance_test.py"
START_AND_STOP = {APPLIANCE: ["systemctl stop tapdisk", "systemctl start tapdisk"]}

# Page, then the test that takes those very commands from the page.
RUN_ELSEWHERE = {
    "copies.md": START_AND_STOP,
    "devices.md": {
        "tests/xen/parts/luks-raid.sh":
            ["cryptsetup luksFormat", "mdadm --create", "mdadm --detail"],
        APPLIANCE: ["update-initramfs", "systemctl daemon-reload",
                    "systemctl start systemd-cryptsetup@", "/etc/init.d/xendomains start"],
    },
    "first-host.md": {
        APPLIANCE:
            ["systemctl reload tapdisk", "cp /bin/busybox", "cat >/etc/xen/vm1.cfg", "xl create"],
    },
    "guest-disks.md": {"tests/xen/parts/hotplug.sh": ["xl block-attach", "xl block-detach"]},
    "install.md": {
        "tests/package/package_test.py": ["make install"],
        APPLIANCE: ["apt install ./", "dd if=", "systemctl enable"],
    },
    "pools.md": {**START_AND_STOP, "tests/xen/parts/moving.sh": ["lvreduce"]},
    "trouble.md": {APPLIANCE: ["systemctl restart tapdisk", "journalctl"]},
}

# Page, then the reason why no test takes those commands from the page.
NOT_RUN = {
    "from-blktap.md": {
        "Debian has no vhd-util. The test writes the child image itself.": ["vhd-util snapshot"],
    },
    "install.md": {
        "`make test-package` runs these targets before its tests, which try what they build.":
            ["make deb", "make appliance"],
        "It needs the network, and makes the machine boot Xen.": ["apt install xen-system"],
    },
    "sizing.md": {
        "It traces a real disk for hours. The test writes the trace file itself.": ["blktrace"],
    },
}
