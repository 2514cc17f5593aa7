/*
 * Where things are on the backing device:
 *
 *   superblocks and checkpoints | journal | doublewrite | index log | root pages | groups
 *
 * A group is one usage page, its segments' count pages, their summaries, and their blocks.
 */
#pragma once

#include "tapdisk/store/format/format.h"

#define POOL_MIN_BYTES (16 * MIB)

struct layout {
    uint64_t journal_blocks;
    uint64_t doublewrite_address;
    uint64_t doublewrite_blocks;
    uint64_t index_address;
    uint64_t index_blocks;
    uint64_t root_address;
    uint64_t group_segments;
    uint64_t segment_count;
};

/* A block of a segment. */
struct segment_offset {
    uint64_t segment;
    uint32_t index;
};

/* Chooses the areas' sizes for a new pool. */
void layout_plan(struct superblock *superblock, uint64_t device_bytes);

/* Returns false if the sizes are absurd. Leaves `segment_count` 0. */
bool layout_init(struct layout *layout, const struct superblock *superblock);

uint64_t layout_segments_within(const struct layout *layout, uint64_t device_bytes);
uint64_t layout_device_bytes(const struct layout *layout);

uint64_t usage_page_address(const struct layout *layout, uint64_t segment);
uint64_t count_page_address(const struct layout *layout, uint64_t segment);
uint64_t summary_page_address(const struct layout *layout, struct segment_offset place);
uint64_t block_address(const struct layout *layout, struct segment_offset place);

bool is_summary_address(const struct layout *layout, uint64_t address);

/* Returns false if the address is in no segment. */
bool find_segment_offset(const struct layout *layout, uint64_t address,
                         struct segment_offset *place);

/* Saves the divisions while addresses stay in one segment. It starts zeroed. */
struct segment_memo {
    uint64_t first_address;
    uint64_t segment;
};

static inline bool recall_segment(const struct layout *layout, struct segment_memo *memo,
                                  uint64_t address)
{
    struct segment_offset place;
    if (address - memo->first_address < SEGMENT_BLOCKS && memo->first_address)
        return true;
    if (!address || !find_segment_offset(layout, address, &place))
        return false;
    *memo = (struct segment_memo){address - place.index, place.segment};
    return true;
}
