# shellcheck shell=sh
# A pool on a logical volume is defragmented, shrunk and cut, under a guest that verifies its data.

# shellcheck source=tests/xen/devices.sh
. tests/xen/devices.sh
need_guests

moved_bytes() {
    status_value '.pools[] | select(.name == "aged") | .moved_bytes'
}

# Beyond the part that verify_until_stopped writes.
scattered_fio() { # OPTION...
    inside pv run_fio --name=aged --filename=/dev/xvdj --rw=randwrite --bs=4k --offset=4M --size=4M \
        --iodepth=16 --end_fsync=1 --verify=crc32c "$@"
}

a_guest_scatters_its_data_over_the_end_of_a_pool() {
    physical_volume=$(new_loop aged 136M)
    run_lvm vgcreate vg0 "$physical_volume"
    run_lvm lvcreate --size 128M --zero n --name pool vg0
    cp /tmp/tapdisk.yaml /tmp/usual.yaml
    echo '  aged: {backing: /dev/vg0/pool, memory: 32MiB, defrag: off}' >>/tmp/tapdisk.yaml
    tap-ctl pool format -c /tmp/tapdisk.yaml aged
    quietly tap-ctl reload
    yes | head -c 72M | quietly tap-ctl volume import --no-dedup raw:- aged/ballast
    tap-ctl volume create aged/pv 8MiB
    give_to_pv xvdj svd:aged/pv
    scattered_fio
    tap-ctl volume snapshot aged/pv aged/before
    tap-ctl volume export aged/before - | md5sum >/tmp/before.md5
    tap-ctl volume delete aged/ballast
    wait_until status_value '.pools[] | select(.name == "aged") | .deleting_bytes == 0'
}
require a_guest_scatters_its_data_over_the_end_of_a_pool

the_guest_verifies_its_data_through_a_defrag_a_shrink_and_lvreduce() {
    inside pv start verify_until_stopped xvdj
    await_writes pv 300000
    tap-ctl pool shrink aged 72MiB
    shrunk=$(moved_bytes)
    expect "$shrunk" -gt 0
    from_page pools.md lvreduce \
        "s|500GiB|72MiB --force --devices $(losetup -n -O NAME -j /tmp/aged.disk) --config '$LVM_SETTINGS'|"
    expect "$(blockdev --getsize64 /dev/vg0/pool)" -eq $((72 * 1024 * 1024))
    await_writes pv 4000000
    tap-ctl pool defrag aged
    expect "$(moved_bytes)" -gt "$shrunk"
    inside pv stop
    scattered_fio --verify_only
    inside pv had_no_io_error
    expect "$(tap-ctl volume export aged/before - | md5sum)" = "$(cat /tmp/before.md5)"
    expect "$(grep -c 'pool aged.*unavailable' /share/tapdisk.log)" -eq 0
}
check the_guest_verifies_its_data_through_a_defrag_a_shrink_and_lvreduce

the_smaller_pool_is_consistent() {
    take_from_pv xvdj
    wait_until status_value 'all(.disks[]; .target != "svd:aged/pv")'
    mv /tmp/tapdisk.yaml /tmp/aged.yaml
    mv /tmp/usual.yaml /tmp/tapdisk.yaml
    quietly tap-ctl reload
    tap-ctl pool check -c /tmp/aged.yaml aged
    wait_until dmsetup remove vg0-pool
    remove_loops aged
}
require the_smaller_pool_is_consistent
