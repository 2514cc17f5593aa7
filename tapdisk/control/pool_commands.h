/* The control commands that work on a whole running pool: growing, scrubbing and moving. */
#pragma once

#include "tapdisk/control/server.h"
#include "tapdisk/image/volumes.h"

struct pool_commands;

struct pool_commands *pool_commands_new(struct loop *loop, struct control_server *server,
                                        struct volumes *volumes);

/* The pools must have been closed, which cancels their scrubs and moves. */
void pool_commands_free(struct pool_commands *commands);
