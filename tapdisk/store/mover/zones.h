/*
 * What the mover knows of each part of the disk. A zone is a row of segments, and is the longer the
 * larger the pool is, so that this table has a bounded size.
 */
#pragma once

#include "tapdisk/store/mover/work.h"

/* Emptying a segment that is fuller would gain next to nothing. */
#define PART_USED_BLOCKS (SEGMENT_BLOCKS * 63 / 64)

struct zone {
    /* From the census. Segments that are being filled are left out. */
    uint32_t part_used_segments;
    uint32_t part_used_blocks; /* in use in those */
    uint32_t used_blocks;
    uint32_t blocks_past_end; /* of a shrink, which may lie inside the zone */

    /* From the survey: how many slices of the disordered ranges have a block here. */
    uint32_t visits;
    uint32_t last_slice;

    uint16_t victim; /* its place among the round's, plus 1 */
    bool is_stuck;   /* a round has failed to empty it */
};

struct zones {
    struct work *work;
    struct zone *list;
    uint64_t count;
    unsigned shift;
    uint64_t segment_count;

    /* From the census, of the segments that a shrink would leave. */
    uint64_t empty_segments;
    uint64_t free_blocks;
    uint64_t blocks_past_end;

    uint64_t next_segment;
    uint64_t fetched_end;
};

/* Returns true if the table is new, because there was none or the pool's size has changed. */
bool zones_prepare(struct zones *zones, struct work *work);
void zones_destroy(struct zones *zones);

/* Segments that the pool has gained since count as part of the last zone. */
static inline struct zone *zone_of(const struct zones *zones, uint64_t segment)
{
    return &zones->list[min_u64(segment >> zones->shift, zones->count - 1)];
}

/* Reads how full each segment is. */
void census_begin(struct zones *zones);
void census_step(struct zones *zones);
