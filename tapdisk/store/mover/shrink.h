/*
 * The start and the end of a shrink. In between, rounds empty the segments past the new end. Then
 * the pool waits for the last reads of those, and a checkpoint records the smaller size.
 */
#pragma once

#include "tapdisk/store/mover/work.h"

enum shrink_state {
    SHRINK_EMPTYING,
    SHRINK_AWAITING_READS,
    SHRINK_AWAITING_CHECKPOINT,
};

/* It starts zeroed. */
struct shrink {
    enum shrink_state state;
    uint64_t first_blocks; /* past the end, at the first census */
    unsigned retries;      /* of zones that were stuck */

    struct work *work;
    uint64_t position;
    struct task checkpointed;
};

/* Fails unless the pool could be that small. */
MUST_CHECK int shrink_check(const struct work *work, uint64_t device_bytes, struct error *error);

/* Nothing past the space's end may be in use. */
void shrink_step(struct shrink *shrink, struct work *work);
