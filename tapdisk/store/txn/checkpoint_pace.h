/*
 * When checkpoints are due, and how far changes may run ahead of them.
 *
 * After random writes, every stretch of pages has a change that is nearly as old as the journal, so
 * the journal gains no room until all of them have gone home. Writers that simply filled it would
 * then wait for minutes. So once it is half full, each batch lets them have a part of what is left,
 * in proportion to the part of the dirty pages that the batch cleans, and a part of the room that
 * the batch before it gained.
 */
#pragma once

#include "common/loop.h"

struct txn;

struct checkpoint_pace {
    uint64_t allowed_head; /* see journal_head_bytes() */
    uint64_t gained;       /* by the last batch, and due to writers with the next */
    uint64_t grace; /* weight allowed above the limit, until checkpoints have worked off a replay */
    struct task surveyed; /* has no `run` until the survey has begun */
};

/* Nothing is held back while checkpoints are off. */
void checkpoint_pace_start(struct txn *txn);
void checkpoint_pace_stop(struct txn *txn);

/* Has the disk's seeks measured once there are many dirty pages. Writes alone never show them. */
void checkpoint_pace_prepare(struct txn *txn);

bool checkpoint_pace_is_due(const struct txn *txn);

/* If it does not, a checkpoint is due. */
bool checkpoint_pace_admits(const struct txn *txn);

void checkpoint_pace_note_batch(struct txn *txn);
void checkpoint_pace_note_tail(struct txn *txn, uint64_t old_tail);
