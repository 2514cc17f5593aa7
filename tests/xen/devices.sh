# shellcheck shell=sh
# For the parts that make devices in dom0, which has no udev, and give them to the guest `pv`.

export DM_DISABLE_UDEV=1 MDADM_NO_UDEV=1
LVM_SETTINGS='activation { monitoring = 0 } backup { backup = 0 archive = 0 }'
modprobe dm-mod

# Prints a new loop device.
new_loop() { # NAME SIZE
    truncate -s "$2" "/tmp/$1.disk"
    losetup --find --show "/tmp/$1.disk"
}

# Makes /dev/mapper/NAME, as large as DEVICE.
map() { # NAME DEVICE TARGET
    dmsetup create "$1" --table "0 $(blockdev --getsz "$2") $3"
}

remove_loops() { # NAME...
    for loop; do
        losetup --detach "$(losetup --noheadings --output NAME --associated "/tmp/$loop.disk")"
        rm "/tmp/$loop.disk"
    done
}

# On the device in $physical_volume alone.
run_lvm() { # COMMAND ARGUMENT...
    quietly lvm "$@" --devices "${physical_volume:?}" --config "$LVM_SETTINGS"
}

give_to_pv() { # VDEV TARGET
    xl block-attach pv "$(disk "$1" "$2")"
    inside pv await_disk "$1"
}

take_from_pv() { # VDEV...
    for vdev; do
        xl block-detach pv "$vdev"
    done
}

checksum_first_megabyte() { # VDEV
    guest_run pv "dd if=/dev/$1 bs=1M count=1 iflag=direct 2>/dev/null | md5sum"
}
