/*
 * Checkpoints: the oldest dirty pages go home in batches, which frees the journal behind them.
 *
 *   copy the pages -> commit -> write the copies to the doublewrite area -> flush
 *                  -> write them home -> flush -> write the checkpoint record -> flush
 *
 * The commit keeps a home page from being newer than the journal. A page that tears at home is
 * whole in the doublewrite area, which counts only until its checkpoint record is written.
 */
#pragma once

#include "common/error.h"
#include "tapdisk/store/txn/metadata_op.h"
#include "tapdisk/store/txn/txn.h"

#define HOME_WRITES 8

struct home_write {
    struct request request;
    struct txn *txn;
    bool active;
    struct turn turn;
    bool wants_turn;
    bool holds_turn;
};

struct checkpointer {
    bool enabled;
    bool running;
    bool writing_home;
    bool draining;          /* leave no page dirty */
    uint64_t segment_count; /* for the next record, when the pool grows or shrinks */
    uint64_t shrinks_from;  /* no commit from here on names a block past that */
    struct list waiters;    /* woken after each checkpoint */

    struct metadata_op gather;
    struct task committed;
    struct reuse_pin pin;
    struct metadata_block *pages; /* by address */
    uint64_t page_count;
    uint64_t pages_submitted;
    struct checkpoint_record record;
    struct request request;
    struct home_write writes[HOME_WRITES];
    unsigned active_writes;

    /* A batch is sized by what the last one's writes took. */
    uint64_t batch_pages;
    uint64_t home_writes;
    uint64_t home_time;
    uint64_t busy_since;
};

void checkpoint_init(struct txn *txn);

/* The number of the first checkpoint that can hold a change made now. */
uint64_t checkpoint_next_number(const struct txn *txn);

bool checkpoint_is_idle(const struct txn *txn);

/* Starts a checkpoint if one is due, and hurries one that operations are waiting for. */
void checkpoint_consider(struct txn *txn);

/* Sends home the pages of a checkpoint that did not finish. */
MUST_CHECK int checkpoint_recover(struct txn *txn, struct error *error);
