/*
 * One round of moves. Its phases follow in the order below, each once the one before has finished.
 *
 * Until RECORDING, only free blocks are written, and the round can be dropped at no cost but its
 * work. From then on it must be finished, also after a restart. All its segments are withheld from
 * the first phase to the end of the last.
 */
#pragma once

#include "tapdisk/store/mover/copier.h"
#include "tapdisk/store/mover/move_log.h"
#include "tapdisk/store/mover/ranges.h"
#include "tapdisk/store/mover/swapper.h"
#include "tapdisk/store/mover/victims.h"

enum round_phase {
    ROUND_NONE,
    ROUND_GATHERING,
    ROUND_SETTLING, /* a commit, so that no block is only in memory */
    ROUND_PLACING_LOG,
    ROUND_COPYING,
    ROUND_FLUSHING_COPIES, /* a log on the disk thus vouches for the copies */
    ROUND_SAVING_LOG,
    ROUND_FLUSHING_LOG,
    ROUND_RECORDING,
    ROUND_COMMITTING_RECORD, /* so a copy of the disk from before it is known to be too old */
    ROUND_SWAPPING,
    ROUND_FOLLOWING, /* by the dedup index */
    ROUND_FORGETTING,
    ROUND_COMMITTING_END, /* only then may the log's blocks and unused copies be overwritten */
    ROUND_RIPENING, /* or guests would take the emptied segments while only holes are usable */
    ROUND_OVER,
};

struct round {
    struct work *work;
    enum round_phase phase;
    struct victims *victims; /* one of these two gathers, unless the round was resumed */
    struct ranges *ranges;
    bool is_cut_short;
    bool is_whole; /* once it is over: it has copied all that could be read */

    uint64_t swapped_at; /* the journal's position when all its changes were durable */

    struct copier copier;
    struct move_log log;
    struct swapper swapper;
    struct index_follower follower;
};

/* These begin a round of at most that many blocks. */
void round_empty(struct round *round, struct work *work, struct victims *victims, uint32_t blocks);
void round_order(struct round *round, struct work *work, struct ranges *ranges, uint32_t blocks);

/* For a start: goes on with a round that was recorded, if there is one. It runs the loop. */
MUST_CHECK int round_resume(struct round *round, struct work *work, struct error *error);

void round_step(struct round *round);

/* Takes the result of a step, and returns STEP_MORE until the round is over. */
int round_advance(struct round *round, int result);

/* Has the round do no more than it must. */
void round_cut_short(struct round *round);

/* Whether the pool may be closed before the next step. */
bool round_may_stop(const struct round *round);

/* Frees all but the withheld segments. */
void round_destroy(struct round *round);

/* Roughly how much of the round's time has passed, from 0 to 1. */
double round_progress(const struct round *round);
