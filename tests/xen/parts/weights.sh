# shellcheck shell=sh
# Two guests compete for a slow disk. Shares are measured over an amount of work, not of time.

need_guests

bytes_read() {
    status_value '[(.guests[] | select(.name == "pv")), (.guests[] | select(.name == "pvh"))]
        | map(.read_bytes) | join(" ")'
}

have_read() { # BYTES
    counts=$(bytes_read)
    [ $((${counts% *} + ${counts#* })) -ge "$1" ]
}

# Sets pv_read and pvh_read to their parts of the next reads.
measure_reads() { # READS
    before=$(bytes_read)
    wait_until have_read $((${before% *} + ${before#* } + $1 * 4096))
    after=$(bytes_read)
    pv_read=$((${after% *} - ${before% *}))
    pvh_read=$((${after#* } - ${before#* }))
}

expect_shares() { # PV-WEIGHT PVH-WEIGHT
    wait_until weight_is pv "$1"
    wait_until weight_is pvh "$2"
    measure_reads 100
    measure_reads 600
    percent=$((100 * pv_read * $2 / (pvh_read * $1)))
    echo "weights $1:$2; bytes read $pv_read:$pvh_read, which is $percent% of that ratio"
    expect "$percent" -ge 90
    expect "$percent" -lt 110
}

guests_share_a_slow_disk_as_the_policy_says() {
    in_both fill xvdb
    in_both start read_without_end xvdb
    # Until then a guest is still reading fio itself, from a disk that is not slow.
    in_both await_reads xvdb 20
    expect_shares 300 100
}
check guests_share_a_slow_disk_as_the_policy_says

their_shares_follow_an_edit_of_the_policy() {
    set_policy 'pv: {weight: 300}, pvh: {weight: 900}'
    expect_shares 300 900
}
check their_shares_follow_an_edit_of_the_policy
in_both interrupt
