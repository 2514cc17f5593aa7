/*
 * Brings stored blocks into a buffer, from the cache if the pool has one, and otherwise from the
 * disk. Whatever the disk has to supply, it is asked for together (io/scattered_read.h).
 */
#pragma once

#include "tapdisk/cache/cache.h"
#include "tapdisk/store/io/scattered_read.h"
#include "tapdisk/store/io/verified_read.h"

/* Blocks that follow each other both in the buffer and on the disk. */
struct cached_run {
    struct block_fetch *fetch;
    uint32_t first;
    struct block_read cached;
    struct verified_read stored;
};

/* The caller fills in the members up to `done`, zeroes the rest, and holds a reuse pin. */
struct block_fetch {
    struct backing *backing;
    struct cache *cache; /* or NULL */
    struct guest *guest;
    const atomic_bool *withdrawn; /* optional */
    uint32_t count;
    const uint64_t *addresses; /* 0 for a block that needs no fetching */
    const uint64_t *checksums;
    void *data;
    uint32_t span_blocks;

    void (*bad)(struct block_fetch *fetch, uint32_t index, int cause);

    /* With 0, or -ECANCELED if some blocks were left out. It may run from inside the start. */
    void (*done)(struct block_fetch *fetch, int result);

    bool is_stopped;
    uint32_t pending_runs;
    struct miss_batch *misses; /* that the cache has lately asked for */
    union {
        struct cached_run first_run; /* this and `only_block` save most reads an allocation */
        struct scattered_read direct;
    };
    struct wanted_block only_block;
    struct wanted_block *many_blocks;
};

void block_fetch_start(struct block_fetch *fetch);

/* Ends it as soon as can be. */
void block_fetch_stop(struct block_fetch *fetch);
