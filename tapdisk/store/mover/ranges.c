#include "tapdisk/store/mover/ranges.h"

#include <errno.h>
#include <string.h>

/* Ends a step of the walk without using up the leaf. */
#define MOVES_ARE_FULL (-ENOBUFS)

static struct work *work_of(const struct ranges *ranges)
{
    return ranges->zones->work;
}

static bool is_wanted(const struct ranges *ranges)
{
    return ranges->is_thorough ? range_is_disordered(ranges->judge)
                               : range_is_worth_rewriting(ranges->judge);
}

static int count_range(struct ranges *ranges)
{
    const struct work *work = work_of(ranges);
    const struct range *range = &ranges->judge->range;
    struct survey *survey = &ranges->survey;
    survey->waste += range_is_disordered(ranges->judge) ? range->waste : 0;
    if (!is_wanted(ranges))
        return 0;
    struct segment_memo memo = {0};
    for (size_t i = 0; i < RANGE_BLOCKS; i++) {
        if (!recall_segment(&work->backing->layout, &memo, range->addresses[i]))
            continue;
        struct zone *zone = zone_of(ranges->zones, memo.segment);
        uint32_t slice = (uint32_t)(survey->disordered_blocks++ / work->slice_blocks) + 1;
        zone->visits += zone->last_slice != slice;
        zone->last_slice = slice;
    }
    return 0;
}

static void list_block(struct ranges *ranges, struct segment_memo *memo,
                       const struct map_entry *entry)
{
    struct work *work = work_of(ranges);
    if (!recall_segment(&work->backing->layout, memo, entry->address) ||
        moves_find(&work->moves, entry->address))
        return;
    struct segment_offset place = {memo->segment, (uint32_t)(entry->address - memo->first_address)};
    if (!space_withhold_block(work->space, place)) {
        ranges->has_skipped = true;
        return;
    }
    ranges->last_stripe = ranges->judge->range.first_block / STRIPE_BLOCKS;
    ranges->first_stripe = work->moves.count ? ranges->first_stripe : ranges->last_stripe;
    moves_add(&work->moves,
              (struct block_move){.from = entry->address, .checksum = entry->checksum});
}

/* It looks each block up again: it may have been moved or overwritten since it was judged. */
static int list_range(struct ranges *ranges)
{
    const struct moves *moves = &work_of(ranges)->moves;
    const struct range *range = &ranges->judge->range;
    struct volume_map volume;
    struct segment_memo memo = {0};
    bool is_listed = is_wanted(ranges) && range->volume < ranges->walk.volume_count &&
                     map_walk_volume(&ranges->walk, range->volume, &volume) &&
                     volume.record->id == range->volume_id;
    /* A range that two rounds share has a break in it. */
    if (is_listed && moves->count > 0 && moves->count + range->own_blocks > moves->capacity &&
        ranges->next == 0)
        return MOVES_ARE_FULL;
    while (is_listed && ranges->next < RANGE_BLOCKS) {
        struct map_run run = {.length = 1};
        int result = range->addresses[ranges->next]
                         ? map_find(&volume, range->first_block + ranges->next, &run)
                         : 0;
        if (result == OP_BLOCKED)
            return result;
        for (uint64_t i = 0; i < run.length && ranges->next < RANGE_BLOCKS; i++, ranges->next++) {
            if (!run.entries || !range->addresses[ranges->next])
                continue;
            if (moves->count == moves->capacity)
                return MOVES_ARE_FULL;
            list_block(ranges, &memo, &run.entries[i]);
        }
    }
    ranges->next = 0;
    return 0;
}

static int end_range(struct ranges *ranges)
{
    int result = ranges->end_range(ranges);
    if (!result)
        judge_end_range(ranges->judge);
    return result;
}

static int survey_stripe(struct map_walk *walk, const struct walk_place *place)
{
    struct ranges *ranges = CONTAINER_OF(walk, struct ranges, walk);
    uint64_t waste;
    int result = judge_leaves(ranges->judge, walk, place, &waste);
    ranges->survey.waste += waste;
    ranges->survey.has_disordered_leaves |= waste > 0;
    return result;
}

static int list_stripe(struct map_walk *walk, const struct walk_place *place)
{
    struct ranges *ranges = CONTAINER_OF(walk, struct ranges, walk);
    uint64_t waste;
    int result = judge_leaves(ranges->judge, walk, place, &waste);
    ranges->moves_leaves = waste > 0;
    return result;
}

static int visit_leaf(struct map_walk *walk, const struct walk_place *place, struct page *leaf)
{
    struct ranges *ranges = CONTAINER_OF(walk, struct ranges, walk);
    int result = judge_is_past_range(ranges->judge, place) ? end_range(ranges) : 0;
    if (!result)
        result = judge_leaf(ranges->judge, walk, place, leaf);
    if (result || !ranges->moves_leaves)
        return result;
    result = map_move_node(walk, place, 1, &ranges->node);
    return result == OP_BLOCKED ? result : 0;
}

static int end_last_range(void *part)
{
    struct ranges *ranges = part;
    int result = end_range(ranges);
    ranges->is_exhausted = result == 0;
    return result == MOVES_ARE_FULL ? 0 : result;
}

static void end_walk_step(struct map_walk *walk, int result)
{
    struct work *work = work_of(CONTAINER_OF(walk, struct ranges, walk));
    work_end_step(work, result == MOVES_ARE_FULL ? 0 : result ? result : STEP_MORE);
}

void ranges_step(struct ranges *ranges)
{
    if (ranges->walk.is_done)
        work_run(work_of(ranges), end_last_range, ranges);
    else
        work_walk(work_of(ranges), &ranges->walk);
}

static void begin(struct ranges *ranges, struct zones *zones, bool is_thorough)
{
    ranges_destroy(ranges);
    *ranges = (struct ranges){
        .zones = zones,
        .is_thorough = is_thorough,
        .judge = judge_new(zones->work),
        .walk = {.visit = visit_leaf, .stepped = end_walk_step},
    };
    map_walk_begin(&ranges->walk, zones->work->catalog, 0);
}

void ranges_begin_survey(struct ranges *ranges, struct zones *zones, bool is_thorough)
{
    begin(ranges, zones, is_thorough);
    ranges->walk.enter = survey_stripe;
    ranges->end_range = count_range;
    for (struct zone *zone = zones->list; zone < zones->list + zones->count; zone++)
        zone->visits = zone->last_slice = 0;
}

void ranges_begin_listing(struct ranges *ranges, struct zones *zones, bool is_thorough)
{
    begin(ranges, zones, is_thorough);
    ranges->walk.enter = list_stripe;
    ranges->end_range = list_range;
}

void ranges_destroy(struct ranges *ranges)
{
    map_walk_end(&ranges->walk);
    judge_free(ranges->judge);
    ranges->judge = NULL;
}

void ranges_note_moved(struct ranges *ranges)
{
    const struct work *work = work_of(ranges);
    struct segment_memo memo = {0};
    /* The old addresses may soon hold other blocks. */
    memset(ranges->judge->recent, 0, sizeof(ranges->judge->recent));
    for (uint32_t i = 0; i < work->moves.count; i += SETTLING_BLOCKS)
        if (recall_segment(&work->backing->layout, &memo, work->moves.list[i].to))
            judge_settle(ranges->judge, memo.segment);
}
