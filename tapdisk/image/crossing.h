/* A stage that takes requests to a stage on another thread, and brings them back, in batches. */
#pragma once

#include "tapdisk/stage.h"

/* `far` is on a side loop of `loop`, which must be paused for this call and for stage_close(). */
struct stage *crossing_new(struct loop *loop, struct stage *far);
