/*
 * A turn at the disk for background work that may become urgent. Operations that wait for such work
 * hold turns themselves, so it must then be able to go without one.
 */
#pragma once

#include "tapdisk/sched/scheduler.h"

struct ticket;
struct txn;

/* Starts zeroed, but for `txn` and `start`. */
struct background_turn {
    struct txn *txn;
    void (*start)(struct background_turn *turn);
    struct ticket *ticket;
};

/* `start` runs in the turn, or from inside the call if the work is urgent. */
void background_turn_wait(struct background_turn *turn, enum turn_kind kind, uint64_t address,
                          uint64_t blocks, bool is_urgent);

/* Runs `start` now, if it is still waiting. */
void background_turn_hurry(struct background_turn *turn);
void background_turn_finish(struct background_turn *turn);
