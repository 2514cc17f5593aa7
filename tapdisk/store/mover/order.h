/*
 * Judges how much time a reader loses to the order of a volume's blocks, in ranges of 64 MiB.
 *
 * A block that several ranges share can lie in order for only one of them. That is the first in the
 * walk, and the others treat it as none of their business. Otherwise each would move it in turn,
 * without end. To know such a block, the judge remembers the segments that hold ranges in order.
 */
#pragma once

#include "tapdisk/store/mover/work.h"

#define RANGE_LEAVES 64
#define RANGE_BLOCKS ((size_t)RANGE_LEAVES * NODE_ENTRIES)
#define RECENT_BLOCKS 32768

/* A range with a run this long in a segment has settled there. */
#define SETTLING_BLOCKS 64

/* A device whose seeks cost less is flash, which a rewrite wears. */
#define MECHANICAL_SEEK_BLOCKS 32

struct range {
    size_t volume; /* its place in the walk's list */
    uint64_t volume_id;
    uint64_t first_block;
    uint64_t addresses[RANGE_BLOCKS]; /* of its own blocks; 0 for the others */
    uint32_t own_blocks;
    uint32_t mapped_blocks;
    uint32_t breaks;
    uint64_t waste; /* the time lost, as the blocks that could have been read in it */
};

struct judge {
    struct work *work;
    struct range range;
    uint64_t *settled; /* a bit for each segment */
    uint64_t segment_count;

    size_t next; /* in the range */
    uint64_t expected;
    bool is_at_segment_end;
    struct segment_memo memo;
    uint32_t run;
    uint64_t settling[RANGE_BLOCKS / SETTLING_BLOCKS];
    size_t settling_count;
    uint64_t last_settling; /* plus 1, or 0 */
    uint64_t last_volume_id;
    uint64_t recent[RECENT_BLOCKS]; /* by address */
};

struct judge *judge_new(struct work *work);
void judge_free(struct judge *judge);

/* Whether the leaf belongs to another range than the one so far, which must be ended first. */
bool judge_is_past_range(const struct judge *judge, const struct walk_place *place);

/* Part of an operation. */
MUST_CHECK int judge_leaf(struct judge *judge, const struct map_walk *walk,
                          const struct walk_place *place, const struct page *leaf);

/* Whether a rewrite of the range would help; and whether it is worth doing unasked. */
bool range_is_disordered(const struct judge *judge);
bool range_is_worth_rewriting(const struct judge *judge);

void judge_end_range(struct judge *judge);
void judge_settle(struct judge *judge, uint64_t segment);

/* Part of an operation. The time lost to the order of the stripe's own leaves, if that matters. */
MUST_CHECK int judge_leaves(const struct judge *judge, const struct map_walk *walk,
                            const struct walk_place *place, uint64_t *waste);
