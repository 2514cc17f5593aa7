#!/usr/bin/python3
"""What earlier releases wrote still opens whole, and what they printed is still printed."""

import json

from harness import MIB, assert_equal, main, test
from pool_samples import (BLOCK, COMMON, FOLDER, LATE, STORED_BLOCKS, VOLUMES, offered_members,
                          unpack)


def assert_whole(host):
    assert_equal({name: volume["size_bytes"] for name, volume in host.volumes().items()},
                 {f"main/{name}": size for name, (size, _) in VOLUMES.items()})
    for name, (_, pieces) in VOLUMES.items():
        handle = host.connect(f"main/{name}")
        assert_equal(handle.is_read_only(), name == "snapshot")
        for offset, data in pieces.items():
            assert_equal(handle.pread(len(data), offset), data)
    assert_equal(host.pool()["used_bytes"], STORED_BLOCKS * BLOCK)
    assert_equal(host.pool()["cache"]["state"], "ok")


def add_test(sample):
    def opens_whole_and_goes_on(host):
        unpack(host, sample)
        host.start()
        assert_whole(host)
        promised = json.loads((host.folder / "members.json").read_text())
        assert_equal(set(promised) - offered_members(host), set())
        host.connect("main/vm").pwrite(COMMON, 6 * MIB)  # the old fingerprints must find it
        host.restart()
        assert_whole(host)
        assert_equal(host.connect("main/vm").pread(len(COMMON), 6 * MIB), COMMON)
        host.stop()
        host.ctl("pool", "check", "-c", host.config, "main")

    opens_whole_and_goes_on.__name__ = f"{sample.name}_{opens_whole_and_goes_on.__name__}"
    test(opens_whole_and_goes_on)


@test
def the_crashed_samples_need_their_rescue_file_or_their_ssd(host):
    unpack(host, FOLDER / "1-killed.tar.xz")
    (host.run_dir / "main.rescue").unlink()
    host.start()
    assert_equal(host.connect("main/vm").pread(len(LATE), 4 * MIB), bytes(len(LATE)))
    host.stop()

    unpack(host, FOLDER / "1-power-cut.tar.xz")
    host.sparse_file("ssd.img", 32 * MIB)
    host.refused("tapdisk", "-c", host.config, naming="accept-loss")


for path in sorted(FOLDER.glob("*.tar.xz")):
    add_test(path)
main()
