/*
 * What the mover's parts share. Each part works in steps, and the throttle may rest between any
 * two. A step ends with work_end_step(): with 0 if the part has finished, STEP_MORE if it has not,
 * or a negative errno.
 */
#pragma once

#include "tapdisk/store/jobs/job.h"
#include "tapdisk/store/map/walk.h"
#include "tapdisk/store/mover/moves.h"
#include "tapdisk/store/space/withholding.h"

#define STEP_MORE 2

struct work {
    struct backing *backing;
    struct txn *txn;
    struct space *space;
    struct catalog *catalog;
    struct dedup *dedup;
    struct cache_binding *binding;
    struct background_job job;
    void (*stepped)(struct work *work, int result); /* perhaps from inside the step's call */

    uint64_t seek_blocks;  /* what the disk could move in the time of a seek; at least 1 */
    uint32_t slice_blocks; /* how many are sorted in memory at once */
    struct moves moves;
    uint64_t moved_blocks;    /* since the pool was opened */
    uint64_t recorded_breaks; /* of those that the catalog has counted */

    struct metadata_op op;
    int (*run)(void *part);
    void *part;
    struct page_fetch fetch;
    size_t fetch_capacity;
    struct request request;
    struct task task;
};

void work_destroy(struct work *work);
void work_end_step(struct work *work, int result);

/* Each of these is a step. The first ends as the operation does, and the others as their names say.
 */
void work_run(struct work *work, int (*run)(void *part), void *part);
void work_commit(struct work *work);
void work_flush(struct work *work);

/* A step that ends with STEP_MORE, once the wanted pages have been read. */
void work_fetch(struct work *work);

/* Returns false if no more can be fetched at once. */
bool work_want_page(struct work *work, uint64_t address);

/* The walk's `stepped` is the caller's, and passes on to work_end_walk_step(). */
void work_walk(struct work *work, struct map_walk *walk);
void work_end_walk_step(struct work *work, const struct map_walk *walk, int result);

/* How much of all maps the walk has passed, from 0 to 1. */
double work_walked(const struct work *work, const struct map_walk *walk);

/* The present estimate, where `seek_blocks` stays the same for a whole round. */
uint64_t work_seek_blocks(const struct work *work);

/* The most blocks that one request to the disk should move now. */
uint32_t work_span_blocks(const struct work *work);

/* Sets a field of the root's record of the mover. Part of an admitted update. */
#define RECORD_SET(work, field, value) ROOT_SET((work)->txn, mover.field, value)

static inline const struct mover_record *work_record(const struct work *work)
{
    return &txn_root(work->txn)->mover;
}
