#!/bin/sh
usual='restarts lifecycle migration block-tap handshake booting'
exec "$(dirname "$0")/host" trixie \
    "files $usual errors sectors vhd weights luks-raid lvm moving reclaim late-disks outages hotplug patches" \
    "$usual"
