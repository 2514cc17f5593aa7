"""Reads the manual's pages, and follows a how-to page on a scratch host as its reader would."""

import os
import pty
import re
import select
import shlex
import subprocess
from collections import namedtuple
from pathlib import Path

from harness import PATIENCE, assert_equal, test
from manual_exceptions import NOT_RUN, RUN_ELSEWHERE

SOURCE = Path(__file__).resolve().parents[2]
HOW_TO = SOURCE / "docs/how-to"
CONFIG = "/etc/tapstack/tapdisk.yaml"
POLICY = "/etc/tapstack/policy.yaml"

Block = namedtuple("Block", "heading language text")

FENCE = re.compile(r"^```(\w*)\n(.*?)^```\n", re.MULTILINE | re.DOTALL)

followed_pages = set()


def prose(page):
    return FENCE.sub("", page.read_text())


def headings(text):
    return re.findall(r"^#+ (.*)", FENCE.sub("", text), re.MULTILINE)


def blocks(page):
    text = page.read_text()
    return [Block(headings(text[:found.start()])[-1], found[1], found[2])
            for found in FENCE.finditer(text)]


def commands(block):
    """A command may go on over several lines, or have a here-document."""
    return re.findall(r"^[^\n]*<<END\n.*?^END$|^(?:[^\n]*\\\n)*[^\n]+", block.text,
                      re.MULTILINE | re.DOTALL)


def page_commands(page):
    return [command for block in blocks(page) if block.language == "sh"
            for command in commands(block)]


def from_page(name, beginning):
    """The first such command of a how-to page, for a test that runs it elsewhere."""
    return next(each for each in page_commands(HOW_TO / name) if each.startswith(beginning))


def exceptions(name):
    """The beginnings of the page's commands that a Reader does not run."""
    return tuple(beginning for table in (RUN_ELSEWHERE, NOT_RUN)
                 for beginnings in table.get(name, {}).values() for beginning in beginnings)


def move_in(host):
    """Makes the host's folder stand for the root of its file system."""
    host.run_dir = host.folder / "run/blktap-control"
    host.environment["TAP_RUN_DIR"] = str(host.run_dir)
    host.config = host.folder / CONFIG[1:]
    for folder in "run", "etc/tapstack", "dev/disk/by-id", "dev/mapper", "srv":
        (host.folder / folder).mkdir(parents=True)
    return host


def quit_full_screen(host, command):
    """Returns what the command drew on a terminal, up to the guests' table."""
    screen, terminal = pty.openpty()
    host.defer(lambda: (os.close(screen), os.close(terminal)))
    process = subprocess.Popen(shlex.split(command), stdin=terminal, stdout=terminal,
                               env={**host.environment, "TERM": "xterm", "COLUMNS": "120"})
    host.defer(lambda: (process.kill(), process.wait()))
    drawn = b""
    while b"GUEST" not in drawn:
        assert select.select([screen], [], [], PATIENCE)[0], f"{command} drew only {drawn}"
        drawn += os.read(screen, 4096)
    os.write(screen, b"q")
    assert_equal(process.wait(PATIENCE), 0)
    return drawn.decode(errors="replace")


class Reader:
    """Takes a page's blocks in order. Every absolute path in them leads into the host's folder."""

    def __init__(self, host, name):
        self.host = move_in(host)
        self.exceptions = exceptions(name)
        self.unread = [block for block in blocks(HOW_TO / name) if block.language in ("sh", "yaml")]
        self.agents = {}

        # What a reader puts in place of the page's examples.
        self.own_words = {"tap-ctl doctor": f"tap-ctl doctor -c {CONFIG}"}

        # What is done in place of a command that cannot be run here.
        self.stand_ins = {
            "systemctl start tapdisk": host.start,
            "systemctl stop tapdisk": host.stop,
            "systemctl restart tapdisk": host.restart,
            "systemctl reload tapdisk": lambda: host.ctl("reload"),
        }

    def _next(self, heading, language, host):
        """The next such block, with everything that it names made the host's own."""
        block = next((each for each in self.unread if each[:2] == (heading, language)), None)
        assert block, f"no further {language} block under {heading!r}"
        self.unread.remove(block)

        def adapt(text):
            for example, own in self.own_words.items():
                text = text.replace(example, own)
            for address in re.findall(r"([\w.]+):\d{4,5}\b", text):
                assert_equal(address, "127.0.0.1")
            return re.sub(r"(?<![\w./*-])/(?=\w)", f"{host.folder}/", text)

        return block, adapt

    def save(self, heading, path, on=None):
        host = on or self.host
        block, adapt = self._next(heading, "yaml", host)
        (host.folder / path[1:]).write_text(adapt(block.text))

    def type(self, heading, on=None, exits=None):
        """Returns all that the block's commands print. `exits` lists their statuses, if not 0."""
        host = on or self.host
        block, adapt = self._next(heading, "sh", host)
        results = []
        for command in commands(block):
            if not command.startswith(self.exceptions):
                results.append(self._run(host, adapt(command)))
            elif command in self.stand_ins:
                self.stand_ins[command]()
        printed = "".join(output for _, output in results)
        found = [status for status, _ in results]
        assert exits is any or found == (exits or [0] * len(found)), \
            f"{block.text}exited with {found}:\n{printed}"
        return printed

    def _run(self, host, command):
        if command.startswith("tap-agent"):
            self.start_agent(host, *shlex.split(command.replace("\\\n", ""))[1:])
            return 0, ""
        if command.startswith("tap-ctl top"):
            return 0, quit_full_screen(host, command)
        done = host.run("bash", "-o", "pipefail", "-c", command, check=False)
        return done.returncode, done.stdout + done.stderr

    def start_agent(self, host, *arguments):
        """In place of the host's previous one."""
        if previous := self.agents.get(host):
            previous.terminate()
            assert_equal(previous.wait(PATIENCE), 0)
        self.agents[host] = host.spawn("tap-agent", *arguments)

    def finish(self):
        skipped = [command for block in self.unread if block.language == "sh"
                   for command in commands(block) if not command.startswith(self.exceptions)]
        assert not skipped, f"no test runs {skipped}"


def follows(name):
    """Makes a test of function(host, reader), which must type every command of the page."""
    def register(function):
        def follow(host):
            reader = Reader(host, name)
            function(host, reader)
            reader.finish()

        follow.__name__ = function.__name__
        followed_pages.add(name)
        return test(follow)

    return register
