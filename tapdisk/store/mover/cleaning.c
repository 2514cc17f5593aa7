#include "tapdisk/store/mover/cleaning.h"

#define TARGET_PERCENT_OF_POOL 8
#define LEAST_TARGET_SEGMENTS 6
#define TARGET_PERCENT_OF_FREE 60
#define THRESHOLD_PERCENT_OF_TARGET 75

/* Empty segments are missing from the others' holes, which makes each round gain less. */
#define FLOOR_PERCENT_OF_FREE 30
#define COPIES_PERCENT_OF_FLOOR 70

/* So many may be copied into holes, to make a start in a pool that has no empty segment. */
#define STARTING_BLOCKS (32 * (uint64_t)SEGMENT_BLOCKS)

/* Guests get blocks in portions, since the disk has to seek to their segment for each. */
#define LARGEST_PORTION 512

/* A round's own seeks, commits and journal, beside its transfers. */
#define OVERHEAD 1.25

#define SAMPLED_SEGMENTS 32

/* Two walks read each page of the maps, and a checkpoint writes it twice. */
#define TRANSFERS_PER_PAGE 4

uint64_t empty_blocks(const struct zones *zones)
{
    return zones->empty_segments * SEGMENT_BLOCKS;
}

static uint64_t largest_target(const struct work *work)
{
    uint64_t segments = space_segments(work->space) * TARGET_PERCENT_OF_POOL / 100;
    return max_u64(segments, LEAST_TARGET_SEGMENTS) * SEGMENT_BLOCKS;
}

uint64_t cleaning_target(const struct zones *zones)
{
    return min_u64(largest_target(zones->work), zones->free_blocks * TARGET_PERCENT_OF_FREE / 100);
}

uint64_t cleaning_threshold(const struct zones *zones)
{
    return cleaning_target(zones) * THRESHOLD_PERCENT_OF_TARGET / 100;
}

uint64_t cleaning_sure_surplus(const struct work *work)
{
    uint64_t opened = txn_root(work->txn)->opened_segments;
    uint64_t untouched = (max_u64(space_segments(work->space), opened) - opened) * SEGMENT_BLOCKS;
    return untouched - min_u64(untouched, largest_target(work) * THRESHOLD_PERCENT_OF_TARGET / 100);
}

static uint64_t floor_blocks(const struct zones *zones, uint32_t most_moves)
{
    uint64_t floor = min_u64((uint64_t)most_moves * 100 / COPIES_PERCENT_OF_FLOOR,
                             zones->free_blocks * FLOOR_PERCENT_OF_FREE / 100);
    return min_u64(floor, cleaning_threshold(zones));
}

uint64_t cleaning_spare(const struct zones *zones, uint32_t most_moves)
{
    return empty_blocks(zones) - min_u64(empty_blocks(zones), floor_blocks(zones, most_moves));
}

/* From a sample of the victims' counts. If none is in memory, the holes are taken to be short. */
static double blocks_per_hole(const struct victims *victims)
{
    const struct work *work = victims->zones->work;
    uint64_t blocks = 0;
    uint64_t holes = 0;
    for (size_t i = 0; i < victims->count; i += divide_up(victims->count, SAMPLED_SEGMENTS)) {
        uint64_t segment = (uint64_t)victims->list[i].zone << victims->zones->shift;
        const struct page *counts =
            pager_peek(work->txn, count_page_address(&work->backing->layout, segment));
        uint64_t free_blocks = 0;
        for (size_t j = 0, was_free = false; counts && j < SEGMENT_BLOCKS; j++) {
            bool is_free = word_use(counts->payload.words[j]) == USE_FREE;
            free_blocks += is_free;
            holes += is_free && !was_free;
            was_free = is_free;
        }
        /* A victim zone may begin with an empty segment, which says nothing of its holes. */
        holes -= free_blocks == SEGMENT_BLOCKS;
        blocks += free_blocks % SEGMENT_BLOCKS;
    }
    return holes ? (double)blocks / (double)holes : 1;
}

/* Whether it costs less than filling the holes one by one would. */
static bool pays(const struct victims *victims, uint64_t gain)
{
    const struct work *work = victims->zones->work;
    uint64_t transfers = victims->segments * SEGMENT_BLOCKS + victims->blocks +
                         TRANSFERS_PER_PAGE * txn_root(work->txn)->page_blocks;
    return OVERHEAD * (double)transfers * blocks_per_hole(victims) <
           (double)(gain * work->seek_blocks);
}

bool cleaning_plan(struct victims *victims, struct zones *zones, uint32_t most_moves,
                   bool is_needed, struct pace *pace)
{
    uint64_t empty = empty_blocks(zones);
    uint64_t floor = floor_blocks(zones, most_moves);
    uint64_t room = min_u64(empty, floor);
    uint64_t starting = min_u64(STARTING_BLOCKS, zones->free_blocks / 8);
    uint64_t blocks = room >= starting / 2 ? room * COPIES_PERCENT_OF_FLOOR / 100 : starting;
    uint64_t lack = cleaning_target(zones) - min_u64(cleaning_target(zones), empty);
    /* The victims' holes are withheld, and the copies and the guests may need the others. */
    uint64_t wanted_gain = min_u64(max_u64(lack, floor) + SEGMENT_BLOCKS, zones->free_blocks / 2);
    victims_choose_emptiest(victims, zones, clamp_u64(blocks, 2 * SEGMENT_BLOCKS, most_moves),
                            wanted_gain);

    uint64_t emptied = victims->segments * SEGMENT_BLOCKS;
    uint64_t gain = emptied - victims->blocks;
    bool fits = victims->blocks <= room * (100 + COPIES_PERCENT_OF_FLOOR) / 200;
    /* Below the floor, part of the gain goes to raising the reserve. While the mover must fill
     * holes itself, it and the guests get equal parts of the disk. */
    uint64_t share = empty + SEGMENT_BLOCKS >= floor ? gain : gain * 3 / 4;
    *pace = (struct pace){
        .start = space_allocated_blocks(zones->work->space),
        .spare = empty - room,
        .earned = fits ? min_u64(share, room - victims->blocks)
                       : max_u64(gain, victims->blocks - min_u64(victims->blocks, room)),
    };
    pace->is_enforced =
        pace->earned >= SEGMENT_BLOCKS / 4 && pays(victims, min_u64(gain, pace->earned));
    return emptied >= min_u64(victims->blocks, empty) + SEGMENT_BLOCKS / 2 &&
           (is_needed || pays(victims, gain));
}

struct pace pace_before_census(const struct work *work)
{
    return (struct pace){.start = space_allocated_blocks(work->space),
                         .spare = largest_target(work) / 8,
                         .is_enforced = true};
}

uint64_t pace_limit(const struct pace *pace, double progress)
{
    uint64_t portion = clamp_u64(pace->earned / 16, 1, LARGEST_PORTION);
    return pace->start + pace->spare +
           round_down((uint64_t)((double)pace->earned * progress), portion);
}
