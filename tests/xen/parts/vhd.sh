# shellcheck shell=sh
# A real guest on a VHD that qemu-img makes and checks.

need_guests

a_guest_reads_and_grows_a_dynamic_vhd_and_qemu_img_agrees() {
    head -c 2M /dev/urandom >/tmp/before.raw
    truncate -s 8M /tmp/before.raw
    qemu-img convert -f raw -O vpc -o force_size=on /tmp/before.raw /tmp/disk.vhd
    xl block-attach pv "$(disk xvdd vhd:/tmp/disk.vhd)"
    expect "$(inside pv checksum_disk xvdd)" = "$(md5sum </tmp/before.raw)"
    inside pv fill xvdd
    written=$(inside pv checksum_disk xvdd)
    expect "$written" != "$(md5sum </tmp/before.raw)"
    wait_until xl block-detach pv xvdd
    disk_left_nothing pv 51760
    qemu-img convert -f vpc -O raw /tmp/disk.vhd /tmp/after.raw
    expect "$written" = "$(md5sum </tmp/after.raw)"
}
check a_guest_reads_and_grows_a_dynamic_vhd_and_qemu_img_agrees
