#!/bin/sh
exec "$(dirname "$0")/host" trixie \
    'restarts lifecycle block-tap handshake booting' \
    'files errors vhd weights migration hotplug patches'
