/* Writes the copies of a checkpoint's batch to their homes, neighbours together. */
#pragma once

#include "common/error.h"
#include "tapdisk/store/txn/background_turn.h"

#define HOME_WRITES 8

struct home_write {
    struct background_turn turn;
    struct request request;
};

struct home_writes {
    struct home_write writes[HOME_WRITES];
    uint64_t next; /* of the batch's pages */
    unsigned taken;
    unsigned submitted;

    /* Of the last batch. */
    uint64_t write_count;
    uint64_t busy_time;
    uint64_t busy_since;
};

/* Ends in checkpoint_note_written_home(). */
void home_writes_start(struct txn *txn);
void home_writes_hurry(struct txn *txn);

/* How many writes the disk takes in that time, going by the last batch. */
uint64_t home_writes_within(const struct txn *txn, uint64_t time);

/* Repeats those of a checkpoint that did not finish. */
MUST_CHECK int home_writes_recover(struct txn *txn, struct error *error);
