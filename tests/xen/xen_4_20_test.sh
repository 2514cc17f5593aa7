#!/bin/sh
exec "$(dirname "$0")/host" trixie \
    'files restarts lifecycle block-tap handshake booting errors vhd weights migration hotplug patches' \
    'restarts lifecycle block-tap handshake booting'
