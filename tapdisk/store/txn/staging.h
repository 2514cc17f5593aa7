/*
 * New data on its way to the device. A block enters the rescue ring, is written out together with
 * its neighbours, and leaves once a commit has covered it. Until then reads find it here.
 */
#pragma once

#include "common/error.h"
#include "tapdisk/store/format/format.h"

#define STAGING_WRITES 32

struct txn;

struct staged_write {
    struct request request;
    struct txn *txn;
    uint64_t first;
    struct list link;
};

struct staging {
    uint64_t submitted; /* counted like the rescue header's blocks */
    uint64_t last_run;  /* the blocks from this one on make one write */
    uint32_t *buckets;  /* chains of ring slots plus 1, by address */
    uint32_t *chain;
    struct staged_write writes[STAGING_WRITES];
    struct list idle_writes;
    struct list active_writes; /* oldest first */
    struct task kick;
    struct timer linger;
    uint64_t awaited;
    struct task *waiter;
};

/* Writes and flushes what a killed process left in the ring. It stays there until released. */
MUST_CHECK int staging_recover(struct txn *txn, struct error *error);

void staging_init(struct txn *txn);
void staging_destroy(struct txn *txn);
bool staging_is_idle(const struct txn *txn);

/* Runs the task once the first `count` blocks ever staged are written, or the pool has failed. */
void staging_await(struct txn *txn, uint64_t count, struct task *task);
void staging_release(struct txn *txn, uint64_t count);
