/*
 * The redo journal. Operations append patches to the rescue ring, and a commit makes all that are
 * sealed durable together, one commit at a time:
 *
 *   cut -> write staged data -> flush -> write journal blocks -> flush -> wake the waiters
 *
 * The first flush keeps metadata from reaching the device before the data that it names. Positions
 * count journal blocks since formatting, and a commit is known by the position of its first.
 */
#pragma once

#include "common/error.h"
#include "tapdisk/store/format/format.h"

#define JOURNAL_BLOCK_BYTES sizeof(((struct journal_block *)NULL)->bytes)

struct txn;

struct journal {
    uint64_t appended;         /* patch bytes ever appended, sealed or not */
    uint64_t open_position;    /* of the commit that will hold what is appended now */
    uint64_t durable_position; /* every commit before it is durable */
    uint64_t durable_changes;
    uint64_t run;

    /* How far the last commit that was cut reaches. */
    uint64_t cut_bytes;
    uint64_t cut_blocks;
    uint64_t cut_changes;

    /* Whose maps or records the last commit changed, and the open one. */
    uint64_t previous_start;
    struct affected_volumes previous_volumes;
    struct affected_volumes cut_volumes;
    uint64_t open_volumes;

    bool committing;
    bool wanted;
    struct list cut_waiters;
    struct list open_waiters;
    struct task start;
    struct task data_written;
    struct timer deadline;
    struct request request;
    struct metadata_block *blocks;
    uint64_t blocks_written;
};

void journal_init(struct txn *txn);
void journal_destroy(struct txn *txn);

/* Continues the rescue ring's stream, after the commits before `position`. */
void journal_resume(struct txn *txn, uint64_t position);

/* How far the journal will reach with all that has been appended, at most. */
uint64_t journal_head_bytes(const struct txn *txn);

bool journal_has_room(const struct txn *txn, uint64_t bytes);
void journal_append(struct txn *txn, uint64_t header, const void *words, size_t size);

/* Makes what was appended survive a kill, as a whole. A commit follows within a second. */
void journal_seal(struct txn *txn);

/* Wakes those who wait for a commit that a failed pool will never start. */
void journal_abandon(struct txn *txn);
