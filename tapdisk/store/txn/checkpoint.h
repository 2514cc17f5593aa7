/*
 * Checkpoints: dirty pages go home in batches, which frees the journal behind them.
 *
 *   IDLE --one is due--> GATHERING     choose the pages, read what is missing, and copy them
 *    ^                      v
 *    |                   PROTECTING    commit, write the copies to the doublewrite area, flush
 *    |                      v
 *    |                   WRITING_HOME  write them home
 *    |                      v
 *    '------------------ RECORDING     flush, write the checkpoint record, flush
 *
 * A failure of the pool leads from any state to IDLE. The commit keeps a home page from being newer
 * than the journal. A page that tears at home is whole in the doublewrite area, which counts only
 * until its checkpoint record is written.
 */
#pragma once

#include "common/error.h"
#include "tapdisk/store/txn/checkpoint_batch.h"
#include "tapdisk/store/txn/checkpoint_pace.h"
#include "tapdisk/store/txn/home_writes.h"

enum checkpoint_state {
    CHECKPOINT_IDLE,
    CHECKPOINT_GATHERING,
    CHECKPOINT_PROTECTING,
    CHECKPOINT_WRITING_HOME,
    CHECKPOINT_RECORDING,
};

/* What makes the next one due. */
enum checkpoint_goal {
    GOAL_NONE,
    GOAL_KEEP_UP,
    GOAL_DRAIN, /* leave no page dirty */
};

struct checkpointer {
    enum checkpoint_state state;
    enum checkpoint_goal goal;
    uint64_t drain_budget;  /* in the bytes that the disk could move meanwhile */
    uint64_t segment_count; /* for the next record, when the pool grows or shrinks */
    uint64_t shrinks_from;  /* no commit from here on names a block past that */
    struct list waiters;    /* woken after each checkpoint */

    struct checkpoint_pace pace;
    struct checkpoint_batch batch;
    struct home_writes home;
    struct task committed;
    struct reuse_pin pin;
    struct checkpoint_record record;
    struct request request;
};

void checkpoint_init(struct txn *txn);

/* Starts no more. */
void checkpoint_disable(struct txn *txn);

/* Drains and disables them. A pool that has served leaves what would take too long in the journal.
 */
MUST_CHECK int checkpoint_stop(struct txn *txn, struct error *error);

/* The number of the first checkpoint that can hold a change made now. */
uint64_t checkpoint_next_number(const struct txn *txn);

/* A checkpoint is background work until operations wait for it. Then it needs no turns. */
bool checkpoint_is_urgent(const struct txn *txn);

/* Starts a checkpoint if one is due, and hurries one that is urgent. */
void checkpoint_consider(struct txn *txn);

/* These end the states that other files have. */
void checkpoint_note_gathered(struct txn *txn, int result);
void checkpoint_note_written_home(struct txn *txn);
