/* The control commands that make a pool move its data: defragmenting and shrinking. */
#pragma once

#include "tapdisk/control/server.h"
#include "tapdisk/image/volumes.h"

struct move_commands;

struct move_commands *move_commands_new(struct control_server *server, struct volumes *volumes);

/* The pools must have been closed, which cancels their calls. */
void move_commands_free(struct move_commands *commands);
