#!/bin/sh
# tapdisk beside blkback and QEMU's qdisk, under emulated Xen. Each has a disk of its own.
cd "$(dirname "$0")/../.." || exit
TAP_XEN_CPUS=${TAP_XEN_CPUS:-2} exec images/run "tests/bench/xen-in-dom0 ${BENCH_SECONDS:-3}" \
    1G 64M 64M 64M
