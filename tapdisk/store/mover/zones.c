#include "tapdisk/store/mover/zones.h"

#include "common/memory.h"

#include <stdlib.h>

#define MOST_ZONES 65536

/* Emptying a few segments in a row leaves room for runs that outweigh a seek. */
#define USUAL_SHIFT 2
#define FEW_SEGMENTS 1024

/* Each may cost a seek. */
#define GROUPS_PER_STEP 16
#define SEGMENTS_PER_STEP (256 * KIB)

bool zones_prepare(struct zones *zones, struct work *work)
{
    uint64_t segments = work->backing->layout.segment_count;
    if (zones->list && zones->segment_count == segments)
        return false;
    zones_destroy(zones);
    *zones = (struct zones){
        .work = work,
        .shift = segments < FEW_SEGMENTS ? 0 : USUAL_SHIFT,
        .segment_count = segments,
    };
    while (segments >> zones->shift >= MOST_ZONES)
        zones->shift++;
    zones->count = divide_up(segments, UINT64_C(1) << zones->shift);
    zones->list = allocate_zeroed(zones->count, sizeof(struct zone));
    return true;
}

void zones_destroy(struct zones *zones)
{
    free(zones->list);
    zones->list = NULL;
}

void census_begin(struct zones *zones)
{
    for (struct zone *zone = zones->list; zone < zones->list + zones->count; zone++)
        zone->part_used_segments = zone->part_used_blocks = zone->used_blocks =
            zone->blocks_past_end = 0;
    zones->empty_segments = zones->free_blocks = zones->blocks_past_end = 0;
    zones->next_segment = zones->fetched_end = 0;
}

static void count_segment(struct zones *zones, uint64_t segment, uint32_t used)
{
    struct space *space = zones->work->space;
    struct zone *zone = zone_of(zones, segment);
    if (allocator_is_filling(space, segment))
        return;
    zone->used_blocks += used;
    if (segment >= space_segments(space)) {
        zone->blocks_past_end += used;
        zones->blocks_past_end += used;
        return;
    }
    zones->free_blocks += SEGMENT_BLOCKS - used;
    zones->empty_segments += used == 0;
    if (used > 0 && used <= PART_USED_BLOCKS) {
        zone->part_used_segments++;
        zone->part_used_blocks += used;
    }
}

static int count_fetched(void *part)
{
    struct zones *zones = part;
    struct work *work = zones->work;
    const struct layout *layout = &work->backing->layout;
    uint64_t opened = txn_root(work->txn)->opened_segments;
    while (zones->next_segment < min_u64(zones->fetched_end, opened)) {
        struct page *usage;
        int result = pager_get(work->txn, usage_page_address(layout, zones->next_segment), &usage);
        if (result == OP_BLOCKED)
            return result;
        /* A group whose figures cannot be read counts as full. */
        uint64_t end = min_u64(round_up(zones->next_segment + 1, layout->group_segments), opened);
        for (uint64_t *segment = &zones->next_segment; *segment < end; ++*segment) {
            uint32_t used =
                result ? SEGMENT_BLOCKS : usage->payload.words[*segment % layout->group_segments];
            count_segment(zones, *segment, (uint32_t)min_u64(used, SEGMENT_BLOCKS));
        }
    }
    if (zones->next_segment < opened)
        return STEP_MORE;
    uint64_t untouched = max_u64(space_segments(work->space), opened) - opened;
    zones->empty_segments += untouched;
    zones->free_blocks += untouched * SEGMENT_BLOCKS;
    return 0;
}

void census_step(struct zones *zones)
{
    struct work *work = zones->work;
    const struct layout *layout = &work->backing->layout;
    uint64_t opened = txn_root(work->txn)->opened_segments;
    bool has_fetched = zones->next_segment < zones->fetched_end;
    uint64_t end = min_u64(opened, zones->fetched_end + SEGMENTS_PER_STEP);
    while (!has_fetched && zones->fetched_end < end && work->fetch.count < GROUPS_PER_STEP &&
           work_want_page(work, usage_page_address(layout, zones->fetched_end)))
        zones->fetched_end += layout->group_segments;
    if (work->fetch.count > 0)
        work_fetch(work);
    else
        work_run(work, count_fetched, zones);
}
