#!/usr/bin/python3
"""top in a real terminal, the doctor, and what every command's help offers."""

import json
import re
from pathlib import Path

from harness import KIB, MIB, assert_equal, main, random_bytes, test, wait_until

SOURCE = Path(__file__).resolve().parents[2]


def flood(host, volume, size="4k"):
    host.spawn("fio", f"--name={volume}", "--ioengine=nbd", f"--uri={host.uri('main/' + volume)}",
               "--rw=randread", f"--bs={size}", "--iodepth=4", "--rate_iops=400", "--time_based",
               "--runtime=600", "--thread")
    wait_until(lambda: (host.guest(volume) or {}).get("read_bytes"), f"{volume} to read")


def start_agent(host, policy):
    (host.folder / "policy.yaml").write_text(json.dumps(policy))
    host.spawn("tap-agent", "-p", "policy.yaml")
    wait_until(lambda: host.status()["policy"]["state"] == "ok", "the policy")


def top_while_active(host, *names):
    def reading():
        report = json.loads(host.ctl("top", "--json", "--interval=300ms"))
        guests = {guest["name"]: guest for guest in report["guests"]}
        return all(guests[name]["iops"] for name in names) and (guests, report["pools"])
    return wait_until(reading, "a reading with all guests")


class Terminal:
    """tap-ctl top under tmux."""

    def __init__(self, host, columns, lines):
        self.host = host
        host.environment["LC_ALL"] = "C.UTF-8"
        self.tmux("-f", "/dev/null", "new-session", "-d", "-x", columns, "-y", lines,
                  "tap-ctl top -i 200ms; echo exit $?; exec cat")
        host.defer(lambda: self.tmux("kill-server"))

    def tmux(self, *arguments):
        return self.host.run("tmux", "-u", "-S", self.host.folder / "tmux", *arguments).stdout

    def await_text(self, pattern):
        """A capture may show half a frame, so the pattern must cover all that the caller reads."""
        def screen():
            text = self.tmux("capture-pane", "-p")
            return re.search(pattern, text, re.MULTILINE | re.DOTALL) and text
        return wait_until(screen, f"{pattern} on the screen")


@test
def top_divides_the_due_by_service_and_weight_among_active_guests(host):
    host.start_with_volumes(db="1GiB", web="1GiB", ci="1GiB", idle="1GiB")
    start_agent(host, {
        "guests": {"db": {"weight": 300}, "ci": {"limit": {"iops": 50}}},
        "services": {"shop": {"share": "60%", "guests": ["db", "web"]},
                     "batch": {"share": "20%", "guests": ["ci"]}},
    })
    host.connect("main/idle").pwrite(random_bytes(4 * KIB, 1) * 8, 0)
    for volume, size in ("db", "64k"), ("web", "4k"), ("ci", "4k"):
        flood(host, volume, size)
    guests, pools = top_while_active(host, "db", "web", "ci")
    assert_equal([guests[name].get("due_percent") for name in ("db", "web", "ci", "idle")],
                 [56.2, 18.8, 25.0, None])
    total = sum(guest["read_bytes_per_second"] for guest in guests.values())
    for name in "db", "web", "ci":
        share = 100 * guests[name]["read_bytes_per_second"] / total
        assert abs(guests[name]["share_percent"] - share) < 0.1
    assert abs(guests["db"]["read_bytes_per_second"] / (64 * KIB) - guests["db"]["iops"]) <= 1
    assert_equal(guests["db"]["limited_percent"], 0)
    wait_until(lambda: top_while_active(host, "ci")[0]["ci"]["limited_percent"] > 0, "the limit")
    assert_equal(pools[0]["dedup_ratio"], 8)


@test
def guests_on_different_disks_are_each_due_all_of_theirs(host):
    pools = {name: {"backing": host.nbdkit(name, "memory", "64M")[0], "memory": "16MiB"}
             for name in ("main", "other")}
    host.config.write_text(json.dumps({"pools": pools}))
    host.ctl("pool", "format", "-c", host.config, "other")
    host.start_with_volumes(here="1GiB")
    host.ctl("volume", "create", "other/there", "1GiB")
    flood(host, "here")
    host.spawn("nbdcopy", "--no-extents", "--", host.uri("other/there"), "[", "nbdkit",
               "--exit-with-parent", "--filter=rate", "null", "1G", "rate=8M", "]")
    wait_until(lambda: host.guest("there"), "the copy")
    guests, _ = top_while_active(host, "here", "there")
    assert_equal([guests[name]["due_percent"] for name in ("here", "there")], [100, 100])


@test
def top_fits_80_columns_scrolls_and_outlasts_a_restart(host):
    names = ["数据库" * 5, *(f"guest{number:02}" for number in range(24))]
    host.configure(cache=128 * MIB)
    host.start_with_volumes(**{name: "1MiB" for name in names})
    for name in names:
        host.connect(f"main/{name}").pwrite(random_bytes(4 * KIB, 1), 0)
    flood(host, "guest07")
    terminal = Terminal(host, 80, 24)
    screen = terminal.await_text(
        r"\A[^\n]*\nmain +ok +[\d.]+ MiB +[\d.]+% +25\.0x +\d+% +ok +\S+ +0 B\n\n"
        r"GUEST[^\n]*LIMITED\nguest07 [^\n]* 100\.0% +100\.0% +0\.0%\n"
        r".*^Guests 1-19 of 25\. Arrows scroll, q quits\.\n\Z").splitlines()
    assert_equal([len(screen[line]) for line in (0, 1, 3, 4)], [80] * 4)
    assert_equal(len(screen), 24)

    terminal.tmux("send-keys", "NPage")
    terminal.await_text(r"^数据库数据库数据库\+ +0 B .*\nGuests 7-25 of 25")
    host.stop()
    terminal.await_text("tapdisk")
    host.start()
    terminal.await_text("CAPACITY")
    terminal.tmux("send-keys", "q")
    terminal.await_text("^exit 0$")


@test
def a_domains_name_cannot_drive_the_terminal(host):
    host.start()
    host.announce_domains('\x1b[2J\x1b]2;owned\x07"\n\x9b')
    terminal = Terminal(host, 120, 10)
    terminal.await_text(r'^GUEST.*^\\x1b\[2J\\x1b\]2;owned\\x07"\\x0a\\xc2\\x9b +0 B')
    assert "owned" not in terminal.tmux("display-message", "-p", "#{pane_title}")
    assert not re.search("[\x1b\x07\x9b]", host.ctl("status"))


@test
def top_says_what_it_needs(host):
    host.refused("tap-ctl", "top", "--json", naming=host.run_dir)
    host.start()
    host.refused("tap-ctl", "top", naming="--json")
    host.refused("tap-ctl", "top", "-i", "1ms", naming="1ms")
    host.refused("tap-ctl", "top", "-i", "soon", naming="soon")


def complaints(host, verdict="failure"):
    done = host.run("tap-ctl", "doctor", "-c", host.config, "--json", check=False)
    findings = json.loads(done.stdout)["findings"]
    assert_equal(done.returncode != 0, any(each["verdict"] == "failure" for each in findings))
    of_xen = "modules", "xenstore", "hotplug"  # the machine that runs this may be a Xen guest
    return [f"{each['finding']}: {each['remedy']}" for each in findings
            if each["verdict"] == verdict and each["check"] not in of_xen]


def assert_complains(host, *patterns, verdict="failure"):
    found = complaints(host, verdict)
    for pattern in patterns:
        assert any(re.search(pattern, each) for each in found), f"no {pattern} in {found}"


@test
def the_doctor_leads_from_an_empty_host_to_a_sound_one(host):
    assert_complains(host, "tapdisk.yaml.*-c", "systemctl restart tapdisk")
    host.config.write_text("pools: {main: {baking: /missing}}")
    assert_complains(host, 'did you mean "backing"')
    host.config.write_text("pools: {main: {backing: /missing, memory: 1TiB}}")
    assert_complains(host, "cannot read /missing.*connect it", "may take 1.0 TiB.*dom0_mem")
    host.configure(cache=128 * MIB)
    assert_complains(host, "does not hold a pool.*pool format")
    assert_complains(host, "ssd.img.*cache attach", "tap-agent is not running", verdict="warning")
    host.start_with_volumes()
    start_agent(host, {})
    assert_equal(complaints(host), [])
    assert_complains(host, "tap-agent is running", "policy.yaml is in force", verdict="ok")

    (host.folder / "policy.yaml").write_text("defaults: {wieght: 1}\n")
    wait_until(lambda: host.status()["policy"]["state"] == "refused", "the refusal")
    assert re.search(r"^failure +policy +.*wieght.*\n +To mend it: correct the file",
                     host.run("tap-ctl", "doctor", "-c", host.config, check=False).stdout, re.M)


@test
def the_doctor_names_a_full_pool_and_one_that_is_not_served(host):
    host.configure(16 * MIB)
    host.start_with_volumes(vm="1GiB")
    (host.folder / "data").write_bytes(random_bytes(16 * MIB, 1))
    host.run("nbdcopy", "data", host.uri("main/vm"), check=False)
    host.config.write_text(host.config.read_text().replace('"main"', '"renamed"'))
    assert_complains(host, "pool main is full.*fstrim", "does not have pool renamed")


def commands(host):
    return re.findall(r"^  ([a-z]+(?: [a-z-]+)?) +[A-Z]", host.ctl("--help"), re.MULTILINE)


@test
def every_command_has_an_example_and_stands_in_the_manual(host):
    manual = "".join(page.read_text() for page in SOURCE.glob("docs/reference/*.md"))
    assert {"status", "pool accept-loss", "spawn"} < set(commands(host))
    for command in commands(host):
        example = host.ctl(*command.split(), "--help").partition("Example:")[2]
        assert f"tap-ctl {command}" in example, command
        assert re.search(rf"(`|tap-ctl ){command}\b", manual), f"docs/ lacks {command}"
    version = re.match(r"tapstack \((.*?)\)", (SOURCE / "debian/changelog").read_text())[1]
    for program in "tapdisk", "tap-agent", "tap-ctl":
        assert_equal(host.run(program, "--version").stdout, f"{program} {version}\n")


@test
def bash_completes_commands_options_and_volumes_without_running_their_names(host):
    def complete(*words):
        script = (f". {SOURCE}/config/tap-ctl.bash; COMP_WORDS=(tap-ctl \"$@\"); COMP_CWORD=$#; "
                  "_tap_ctl; printf '%s\\n' \"${COMPREPLY[@]}\"")
        return host.run("bash", "-O", "extglob", "-c", script, "bash", *words).stdout.split()

    host.start_with_volumes(**{"vm": "1MiB", "`>ran`": "1MiB"})
    assert_equal(complete("vol"), ["volume"])
    assert_equal(complete("pool", "a"), ["accept-loss"])
    assert_equal(complete("pool", "check", "--"), ["--config", "--repair", "--erase-unreadable"])
    assert_equal(complete("pool", "scrub", ""), ["main"])
    assert_equal(complete("pool", "s"), ["scrub", "shrink"])
    assert_equal(complete("pool", "shrink", ""), ["main"])
    assert_equal(complete("pool", "defrag", "--"), ["--cancel", "--json"])
    assert_equal(complete("volume", "delete", "main/"), [r"main/\`\>ran\`", "main/vm"])
    assert not (host.folder / "ran").exists()


main()
