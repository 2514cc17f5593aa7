#!/bin/sh
usual='files errors sectors vhd weights luks-raid lvm moving reclaim late-disks outages hotplug patches'
exec "$(dirname "$0")/host" bookworm "$usual restarts lifecycle migration handshake booting" "$usual"
