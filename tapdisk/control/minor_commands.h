/* The commands behind upstream's tap-ctl, each named "minor " and upstream's word. */
#pragma once

#include "tapdisk/blktap/minors.h"
#include "tapdisk/control/server.h"

void minor_commands_register(struct control_server *server, struct minors *minors);
