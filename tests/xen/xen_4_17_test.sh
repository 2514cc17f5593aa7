#!/bin/sh
exec "$(dirname "$0")/host" bookworm \
    'files errors vhd weights hotplug patches restarts lifecycle migration handshake booting' \
    'files errors vhd weights hotplug patches'
