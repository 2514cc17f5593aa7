#pragma once

#include "tapdisk/control/server.h"
#include "tapdisk/image/volumes.h"

/* The pool that a call names. Both return NULL once they have refused the call. */
const struct named_pool *open_pool_argument(struct volumes *volumes, struct control_call *call,
                                            json_object *arguments);

/* Refuses a stalled one too. */
const struct named_pool *working_pool_argument(struct volumes *volumes, struct control_call *call,
                                               json_object *arguments);
