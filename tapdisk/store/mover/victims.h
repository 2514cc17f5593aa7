/*
 * The segments that a round empties: choosing them, finding their blocks by a walk of the maps, and
 * dividing them into groups that can each be copied in logical order at little cost.
 */
#pragma once

#include "tapdisk/store/map/relocate.h"
#include "tapdisk/store/mover/zones.h"

enum victim_segments {
    VICTIMS_PART_USED,
    VICTIMS_USED,
    VICTIMS_PAST_END,
};

struct victim {
    uint32_t zone;

    /* How its blocks come up in the walk, by their places among the moves. */
    uint32_t first_move;
    uint32_t last_move;
    uint32_t descents;
    uint64_t last_address;
};

struct victims {
    struct zones *zones;
    enum victim_segments kind;
    struct victim *list; /* by address */
    size_t count;
    uint64_t most_blocks;

    /* As the census had them. */
    uint64_t blocks;
    uint64_t segments;

    size_t next;
    uint64_t withheld_blocks;
    uint64_t *withheld; /* a bit for each segment of each zone of the list */
    struct map_walk walk;
    struct node_move node;
    size_t next_catalog_page;
};

/* These only choose, until the victims hold about `most_blocks`. They may choose none. */
void victims_choose_emptiest(struct victims *victims, struct zones *zones, uint64_t most_blocks,
                             uint64_t wanted_gain);
void victims_choose_past_end(struct victims *victims, struct zones *zones, uint64_t most_blocks);

/* Goes on from `*next_zone`, and advances it. */
void victims_choose_scattered(struct victims *victims, struct zones *zones, uint64_t most_blocks,
                              uint64_t *next_zone);

/* Whether putting the zone's blocks in their places would mostly be seeking. */
bool zone_is_scattered(const struct zones *zones, const struct zone *zone);

void victims_destroy(struct victims *victims);

/* Withholds the segments, lists their data among the moves, and moves their pages at once. */
void victims_gather_step(struct victims *victims);

/* Returns the addresses at which the groups end, for the caller to free. */
uint64_t *victims_group(const struct victims *victims, size_t *count);

/* An operation, for the end of a round that has done all it could: notes what is stuck. */
MUST_CHECK int victims_review(struct victims *victims);
