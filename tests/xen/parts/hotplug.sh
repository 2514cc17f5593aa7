# shellcheck shell=sh
# Disks and guests come and go under load, and leave nothing behind.

need_guests

the_manuals_commands_attach_and_detach_a_read_only_image() {
    mkdir -p /srv
    head -c 1048576 /dev/urandom >/srv/tools.img
    from_page guest-disks.md 'xl block-attach' 's/vm1/pv/; s/xvdb/xvdd/'
    expect "$(inside pv checksum_disk xvdd)" = "$(md5sum </srv/tools.img)"
    inside pv refuses_writes xvdd
    from_page guest-disks.md 'xl block-detach' 's/vm1/pv/; s/xvdb/xvdd/'
    disk_left_nothing pv 51760
    inside pv await_no_disk xvdd
}
check the_manuals_commands_attach_and_detach_a_read_only_image

attach_and_load() { # GUEST [OPTION]
    xl block-attach "$1" "$(disk xvdd svd:main/spare "${2:-}")"
    inside "$1" start write_without_end xvdd
    await_writes "$1" 100000
}

a_busy_disk_is_attached_and_detached_while_a_neighbour_verifies() {
    tap-ctl volume create main/spare 64MiB
    inside pv start verify_until_stopped xvda
    attach_and_load pvh "$TAP"
    # xl gives up after ten seconds, which an emulated guest may need.
    wait_until xl block-detach pvh xvdd
    disk_left_nothing pvh 51760
    inside pvh interrupt
    inside pvh await_no_disk xvdd
}
check a_busy_disk_is_attached_and_detached_while_a_neighbour_verifies

a_busy_guest_is_destroyed_while_a_neighbour_verifies() {
    attach_and_load pvh "$TAP"
    xl destroy pvh
    inside pv stop
    inside pv had_no_io_error
}
check a_busy_guest_is_destroyed_while_a_neighbour_verifies

# Linux waits for ever for the requests that were in the ring, so nothing more is asked of the guest.
a_forced_detach_and_a_destroy_leave_no_domain_and_no_node() {
    attach_and_load pv
    xl block-detach --force pv xvdd
    disk_left_nothing pv 51760
    xl destroy pv
    nothing_is_left
    tap-ctl volume delete main/spare
}
check a_forced_detach_and_a_destroy_leave_no_domain_and_no_node
