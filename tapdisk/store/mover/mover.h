/*
 * The mover keeps empty segments for new data, puts volumes back in order, and empties the end of a
 * pool that is to shrink. docs/design/mover.md explains it, and pool.h describes the calls.
 */
#pragma once

#include "tapdisk/store/jobs/job.h"

struct mover;

struct mover *mover_new(struct jobs *jobs, struct dedup *dedup,
                        const struct pool_settings *settings);
void mover_free(struct mover *mover);

/* Call it before anything is allocated or discarded. It runs the loop. */
MUST_CHECK int mover_load(struct mover *mover, struct error *error);
void mover_start(struct mover *mover);

/* For good. Runs the loop until the current step is over. */
void mover_stop(struct mover *mover);

/* Says that much space may be about to come free. */
void mover_note_deletion(struct mover *mover);

void mover_set_mode(struct mover *mover, enum defrag_mode mode);

void mover_defrag(struct mover *mover, struct pool_call *call);
void mover_stop_defrag(struct mover *mover);
void mover_shrink(struct mover *mover, uint64_t device_bytes, struct pool_call *call);
void mover_cancel_calls(struct mover *mover);

/* Returns 1 if it has called one off, 0 if there is none, and -EBUSY if it is too late. */
int mover_call_off_shrink(struct mover *mover);

double mover_fragmentation(const struct mover *mover);
uint64_t mover_moved_bytes(const struct mover *mover);
