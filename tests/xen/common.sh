# shellcheck shell=sh
# What the parts share. On Xen 4.20 the PVH and HVM guests' disks have backendtype=tap, and
# the pool main has a thread of its own.

RINGS=/run/blktap-control/rings
# One of the tests' writes passes this in eight seconds.
# shellcheck disable=SC2034 # for the parts
TRICKLE='limit: {write: {bandwidth: 2KiB/s}}'
case $(xl info xen_version) in
4.17*) TAP='' THREAD=main ;;
*) TAP=backendtype=tap THREAD=own ;;
esac

expect() { # TEST-EXPRESSION...
    test "$@" || {
        echo "expected: $*"
        return 1
    }
}

fails_saying() { # PATTERN COMMAND...
    pattern=$1
    shift
    if "$@" >/tmp/refusal 2>&1; then
        echo "succeeded: $*"
        return 1
    fi
    grep -e "$pattern" /tmp/refusal || {
        cat /tmp/refusal
        return 1
    }
}

# Runs each command of a how-to page that begins so, once sed has made its names this host's.
from_page() { # PAGE BEGINNING SED-SCRIPT
    grep "^$2" "docs/how-to/$1" >/tmp/page-commands
    sed -i -e "$3" /tmp/page-commands
    quietly sh -e /tmp/page-commands
}

disk() { # VDEV TARGET [OPTION]
    echo "vdev=$1,script=block-tapdisk,${3:+$3,}target=$2"
}

# The backend directory of one of the guest's disks.
backend_of() { # GUEST DEVICE-NUMBER
    xenstore-read "/libxl/$(xl domid "$1")/device/vbd/$2/backend"
}

node_is() { # PATH VALUE
    [ "$(xenstore-read "$1")" = "$2" ]
}

disk_left_nothing() { # GUEST DEVICE-NUMBER
    domain=$(xl domid "$1")
    xenstore-ls -f / >/tmp/nodes
    expect "$(grep -c -E "/vbd3?/$domain/$2/|/$domain/device/vbd/$2/" /tmp/nodes)" -eq 0
    wait_until test ! -e "$RINGS/backend-vbd-$domain-$2" -a ! -e "$RINGS/backend-vbd3-$domain-$2"
}

# Whatever the backend, xl keeps the nodes of a failed attach until the disk is detached.
attaching_shows() { # REASON GUEST DISK
    fails_saying "script: .*$1" xl block-attach "$2" "$3"
    xl block-detach "$2" xvdd
    disk_left_nothing "$2" 51760
}

# Runs a function of tests/xen/in-guest.
inside() { # GUEST FUNCTION [ARGUMENT...]
    inside_guest=$1
    shift
    guest_run "$inside_guest" "/in-guest $*"
}

# The same in both guests at once. The output is in /tmp/GUEST.out.
in_both() { # FUNCTION [ARGUMENT...]
    read -r both_tag </proc/sys/kernel/random/uuid
    guest_start pv "$both_tag" "/in-guest $*"
    guest_start pvh "$both_tag" "/in-guest $*"
    for guest in pv pvh; do
        guest_wait $guest "$both_tag" >/tmp/$guest.out || {
            sed "s/^/$guest: /" /tmp/$guest.out
            return 1
        }
    done
}

pool_value() { # KEY
    status_value ".pools[] | select(.name == \"main\") | .$1"
}

guest_value() { # GUEST KEY
    status_value ".guests[] | select(.name == \"$1\") | .$2"
}

guest_has() { # GUEST KEY at least VALUE
    [ "$(guest_value "$1" "$2")" -ge "$5" ]
}

agent_logs() { # GUEST
    wait_until grep -q "domain $(xl domid "$1") is guest $1\$" /share/tap-agent.log
}

weight_is() { # GUEST WEIGHT
    [ "$(guest_value "$1" weight)" -eq "$2" ]
}

# Returns once the guest has written that much more.
await_writes() { # GUEST BYTES
    # After a restart of tapdisk, the guest is listed once its disks are open again.
    wait_until guest_value "$1" written_bytes
    wait_until guest_has "$1" written_bytes at least $(($(guest_value "$1" written_bytes) + $2))
}

# As an editor does it, by renaming.
set_policy() { # GUESTS
    echo "guests: {$1}" >/tmp/policy.new
    mv /tmp/policy.new /tmp/policy.yaml
}

the_daemons_start_on_formatted_pools() {
    cat >/tmp/tapdisk.yaml <<EOF
pools:
  main: {backing: /dev/vdb, cache: {device: /dev/vdc}, memory: 64MiB, thread: $THREAD}
  slow: {backing: /dev/vdd, memory: 64MiB}
EOF
    tap-ctl pool format -c /tmp/tapdisk.yaml main
    tap-ctl pool format -c /tmp/tapdisk.yaml slow
    start_tapdisk /tmp/tapdisk.yaml
    set_policy 'pv: {weight: 300}, pvh: {weight: 100}'
    start_agent /tmp/policy.yaml
    for guest in pv pvh; do
        tap-ctl volume create main/$guest 256MiB
        tap-ctl volume create slow/$guest 64MiB
    done
    (cd tests/xen && echo in-guest | cpio -o -H newc 2>/dev/null) >>/guest/guest.cpio
}

a_pv_and_a_pvh_guest_boot() {
    configure_guest pv pv 'tools=xvdp blkfront=max_ring_page_order=2' \
        "$(disk xvda svd:main/pv)" "$(disk xvdb svd:slow/pv)" "$TOOLS_DISK"
    configure_guest pvh pvh 'tools=xvdp blkfront="max_ring_page_order=4 max_indirect_segments=256"' \
        "$(disk xvda svd:main/pvh $TAP)" "$(disk xvdb svd:slow/pvh $TAP)" "$TOOLS_DISK"
    # Such rings take the guest some 20 MB for each disk.
    echo "vcpus = ${pvh_cpus:-1}; memory = 288" >>/tmp/pvh.cfg
    for guest in pv pvh; do
        xl domid $guest >/dev/null 2>&1 || create_guest $guest
    done
    await_boot pv
    await_boot pvh
    in_both await_disk xvda xvdb
}

only_dom0_is_left() {
    [ "$(xl list | wc -l)" -eq 2 ]
}

has_no_ledger() {
    [ -z "$(ls $RINGS)" ]
}

nothing_is_left() {
    wait_until only_dom0_is_left
    expect "$(xenstore-list /local/domain)" = 0
    xenstore-ls -f / >/tmp/nodes
    expect "$(grep -c -E '/vbd3?/[0-9]+/' /tmp/nodes)" -eq 0
    wait_until has_no_ledger
    wait_until status_value '.disks == []'
}

at_the_end_no_domain_or_node_is_left_and_the_pools_are_consistent() {
    for guest in $(xl list | awk 'NR > 2 { print $1 }'); do
        xl destroy "$guest"
    done
    nothing_is_left
    stop_tapdisk TERM
    expect -z "$(ls /dev/shm)$(ls /run/blktap-control/xentop)"
    tap-ctl pool check -c /tmp/tapdisk.yaml main
    tap-ctl pool check -c /tmp/tapdisk.yaml slow
}
