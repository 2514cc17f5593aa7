/*
 * A walk over the leaves of all maps, also those of drafts and of deleted volumes, in steps between
 * which the pool goes on changing. It may miss a leaf that is made meanwhile.
 *
 * Volumes share a node only at equal offsets. So the walk takes one stripe of all volumes before
 * the next, and needs to remember only that stripe's nodes to meet a shared one once. Within a
 * stripe, writable volumes go first, then snapshots from the newest, and then deleted volumes.
 */
#pragma once

#include "common/hints.h"
#include "tapdisk/store/map/catalog.h"

/* The blocks of a volume under one parent of leaves. */
#define STRIPE_BLOCKS ((uint64_t)NODE_ENTRIES * NODE_ENTRIES)

/* Where the walk is. Valid during the call that receives it. */
struct walk_place {
    struct volume_map volume; /* the first that has the node */
    uint64_t block;           /* the first under the leaf, or of the stripe */
    struct map_path path;
    unsigned level; /* of the path's lowest slot, which is 1 for one that names a leaf */
};

struct walk_cursor {
    uint64_t stripe;
    uint64_t next_stripe; /* no volume so far has a node before it */
    size_t volume;
    uint32_t leaf;
};

struct walked_volume {
    struct page *page;
    struct volume_record *record;
    uint64_t id;
};

/* The caller sets the members up to `leaves_ahead`, and leaves the rest zeroed. */
struct map_walk {
    /* Parts of an operation. One that blocks is called again; a failure ends the step. */
    int (*visit)(struct map_walk *walk, const struct walk_place *place, struct page *leaf);
    int (*enter)(struct map_walk *walk, const struct walk_place *place); /* optional: a stripe */

    /* Optional. The walk goes on after the `blocks` under a node that cannot be read. */
    void (*missed)(struct map_walk *walk, const struct walk_place *place, uint64_t blocks);

    void (*stepped)(struct map_walk *walk, int result); /* never from inside map_walk_step() */
    size_t leaves_ahead; /* how many a step may fetch; 0 for as many as memory allows */

    bool is_paused; /* set by a visit, to end the step after it */
    bool is_done;
    uint64_t passed_blocks; /* mapped ones, counted for each volume that maps them */

    struct catalog *catalog;
    struct walked_volume *volumes;
    size_t volume_count;
    uint64_t last_volume_id;
    struct walk_cursor cursor;
    struct walk_cursor scout; /* runs ahead to find the leaves to fetch */
    size_t scouted;           /* leaves that the cursor has yet to reach */
    size_t most_scouted;
    uint64_t scoutings;
    struct hints met;
    struct page_fetch fetch;
    struct metadata_op op;
    struct task start;
    unsigned visits; /* in this step */
};

void map_walk_begin(struct map_walk *walk, struct catalog *catalog, uint64_t first_stripe);

/* Not during a step. It does nothing to a zeroed walk, and leaves the caller's members. */
void map_walk_end(struct map_walk *walk);

/* Either fetches some leaves, or visits some. */
void map_walk_step(struct map_walk *walk);

/* Fills in volume number `index` of the `volume_count`, or returns false if that is gone. */
bool map_walk_volume(const struct map_walk *walk, size_t index, struct volume_map *volume);

/* Whether an earlier volume of this stripe has had that node. */
bool map_walk_has_met(const struct map_walk *walk, uint64_t address);
