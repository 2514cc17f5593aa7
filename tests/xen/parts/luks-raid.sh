# shellcheck shell=sh
# A pool and its cache on LUKS, and a pool on md RAID1.

# shellcheck source=tests/xen/devices.sh
. tests/xen/devices.sh
need_guests

# The small header and the weak key derivation only save time.
LUKS_OPTIONS='--batch-mode --offset 2048 --pbkdf pbkdf2 --pbkdf-force-iterations 1000'

pools_are_formatted_on_luks_and_on_raid1() {
    head -c 64 /dev/urandom >/tmp/luks.key
    luks_disk=$(new_loop secret 64M)
    luks_ssd=$(new_loop secret-ssd 80M)
    from_page devices.md 'cryptsetup luksFormat' \
        "s|/dev/.*-DISK|$luks_disk|; s|/dev/.*-SSD|$luks_ssd|; s|/etc/tapstack|/tmp|; s|\$| $LUKS_OPTIONS|"
    cryptsetup open --key-file /tmp/luks.key "$luks_disk" secret
    cryptsetup open --key-file /tmp/luks.key "$luks_ssd" secret-ssd
    # Unlike a loop device, a mapping can be made to hang.
    for half in left right; do
        device=$(new_loop $half 64M)
        map $half "$device" "linear $device 0"
    done
    from_page devices.md 'mdadm --create' \
        's|md/main|md0 --run --assume-clean --bitmap=none|; s|disk/by-id/ata-ONE|mapper/left|; s|disk/by-id/ata-TWO|mapper/right|'
    from_page devices.md 'mdadm --detail' 's|/etc/mdadm|/tmp|'
    grep -q '^ARRAY /dev/md' /tmp/mdadm.conf

    cat /tmp/tapdisk.yaml - >/tmp/stacked.yaml <<END
  secret: {backing: /dev/mapper/secret, cache: {device: /dev/mapper/secret-ssd}, memory: 32MiB}
  raid: {backing: /dev/md0, memory: 32MiB}
END
    tap-ctl pool format -c /tmp/stacked.yaml secret
    tap-ctl pool format -c /tmp/stacked.yaml raid
    stop_tapdisk TERM
    start_tapdisk /tmp/stacked.yaml
    tap-ctl volume create secret/pv 16MiB
    tap-ctl volume create raid/pv 16MiB
    give_to_pv xvdf svd:secret/pv
    give_to_pv xvdg svd:raid/pv
}
require pools_are_formatted_on_luks_and_on_raid1

fio_on_both_pools() { # OPTION...
    inside pv run_fio --rw=randwrite --bsrange=4k-64k --offset=1M --size=2M --iodepth=16 --fsync=4 \
        --verify=crc32c "$@" --name=secret --filename=/dev/xvdf --name=raid --filename=/dev/xvdg
}

a_guest_verifies_its_writes_to_both_before_and_after_a_kill() {
    fio_on_both_pools
    status_value '.pools[] | select(.name == "secret") | .cache | .state == "ok" and .written_bytes > 0' >/dev/null
    stop_tapdisk KILL || true
    start_tapdisk /tmp/stacked.yaml
    fio_on_both_pools --verify_only
}
check a_guest_verifies_its_writes_to_both_before_and_after_a_kill

array_is() { # STATE
    [ "$(cat /sys/block/md0/md/array_state)" = "$1" ]
}

# md holds the first write to a clean array, inside io_submit(), until both disks have noted it.
a_hung_disk_of_an_array_stalls_no_other_pool() {
    wait_until array_is clean
    trap 'dmsetup resume left' EXIT
    dmsetup suspend --nolockfs left
    inside pv start write_random_megabyte xvdg
    wait_until array_is write-pending
    timeout "${patience:?}" tap-ctl status >/dev/null
    guest_run pv 'dd if=/dev/xvda of=/dev/null count=1 iflag=direct' >/dev/null
    array_is write-pending
    dmsetup resume left
    written=$(inside pv stop)
    expect "$(checksum_first_megabyte xvdg)" = "$written"
}
check a_hung_disk_of_an_array_stalls_no_other_pool

the_pool_on_raid1_outlives_one_of_its_disks() {
    quietly mdadm /dev/md0 --fail "$(realpath /dev/mapper/left)"
    expect "$(cat /sys/block/md0/md/degraded)" -eq 1
    fio_on_both_pools --verify_only
    inside pv had_no_io_error
}
check the_pool_on_raid1_outlives_one_of_its_disks

both_pools_are_consistent_afterwards() {
    take_from_pv xvdf xvdg
    stop_tapdisk TERM
    start_tapdisk /tmp/tapdisk.yaml
    tap-ctl pool check -c /tmp/stacked.yaml secret
    tap-ctl pool check -c /tmp/stacked.yaml raid
    quietly mdadm --stop /dev/md0
    dmsetup remove secret secret-ssd left right
    remove_loops secret secret-ssd left right
}
require both_pools_are_consistent_afterwards
