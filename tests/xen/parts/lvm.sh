# shellcheck shell=sh
# Plain images on device-mapper: they get a deep queue, and grow with lvextend.

# shellcheck source=tests/xen/devices.sh
. tests/xen/devices.sh
need_guests

has_reads_in_flight() { # MAPPING COUNT
    read -r reads _ <"/sys/dev/block/$(dmsetup info -c --noheadings -o devno "$1")/inflight"
    [ "$reads" -ge "$2" ]
}

# Makes /dev/mapper/NAME-below, whose reads take a second each, however many there are.
map_slow_reads() { # NAME
    device=$(new_loop "$1" 8M)
    map "$1-below" "$device" "delay $device 0 1000 $device 0 0"
}

gets_a_deep_queue() { # MAPPING
    give_to_pv xvdi "aio:/dev/mapper/$1"
    inside pv fill xvdi
    inside pv start read_without_end xvdi
    status=0
    wait_until has_reads_in_flight "$1" 16 || status=$?
    inside pv interrupt
    take_from_pv xvdi
    wait_until dmsetup remove "$1"
    return $status
}

an_encrypted_device_gets_a_deep_queue() {
    map_slow_reads crypt
    below=/dev/mapper/crypt-below
    map crypt $below "crypt aes-xts-plain64 $(sha256sum </dev/null | cut -c-64) 0 $below 0"
    gets_a_deep_queue crypt
    dmsetup remove crypt-below
    remove_loops crypt
}
check an_encrypted_device_gets_a_deep_queue

a_thin_device_gets_a_deep_queue() {
    map_slow_reads thin
    below=/dev/mapper/thin-below
    map thin-pool $below "thin-pool $(new_loop thin-metadata 4M) $below 128 0 1 skip_block_zeroing"
    dmsetup message thin-pool 0 'create_thin 0'
    map thin $below 'thin /dev/mapper/thin-pool 0'
    gets_a_deep_queue thin
    dmsetup remove thin-pool thin-below
    remove_loops thin thin-metadata
}
check a_thin_device_gets_a_deep_queue

a_running_guest_sees_lvextend_and_keeps_its_data() {
    physical_volume=$(new_loop lvm 64M)
    run_lvm vgcreate guests "$physical_volume"
    run_lvm lvcreate --size 8M --zero n --name pv guests
    give_to_pv xvdh aio:/dev/guests/pv
    written=$(inside pv write_random_megabyte xvdh)
    run_lvm lvextend --size +24M guests/pv
    inside pv await_size xvdh 32
    take_from_pv xvdh
    expect "$(head -c 1M /dev/guests/pv | md5sum)" = "$written"
    tail -c 1M /dev/guests/pv | cmp -n 1048576 - /bin/busybox
    wait_until dmsetup remove guests-pv
    remove_loops lvm
}
check a_running_guest_sees_lvextend_and_keeps_its_data
