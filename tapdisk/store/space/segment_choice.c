#include "tapdisk/store/space/segment_choice.h"

#include "common/memory.h"
#include "tapdisk/store/space/space_state.h"

#include <stdlib.h>

#define SURVEYS_PER_CHOICE 8
#define GROUPS_PER_ROW_SEARCH 32

/* Long, since each read of a bad sector can stall a disk for seconds. */
#define QUARANTINE_TIME (600 * SECOND)

void allocator_destroy(struct space *space)
{
    free(space->allocator.most_free);
}

void allocator_resize(struct space *space)
{
    uint64_t groups =
        divide_up(space->backing->layout.segment_count, space->backing->layout.group_segments);
    space->allocator.most_free = reallocate(space->allocator.most_free, groups, sizeof(uint16_t));
    space->allocator.surveyed_groups = min_u64(space->allocator.surveyed_groups, groups);
}

void allocator_reconsider(struct space *space, struct segment_range range)
{
    uint64_t step = space->backing->layout.group_segments;
    for (uint64_t segment = round_down(range.first, step); segment < range.first + range.count;
         segment += step)
        allocator_note_free(space, segment, SEGMENT_BLOCKS);
    op_wake_blocked(space->txn);
}

void allocator_note_free(struct space *space, uint64_t segment, uint32_t free_blocks)
{
    uint64_t group = segment / space->backing->layout.group_segments;
    uint16_t *most_free = &space->allocator.most_free[group];
    if (group < space->allocator.surveyed_groups && *most_free < free_blocks)
        *most_free = (uint16_t)min_u64(free_blocks, SEGMENT_BLOCKS);
}

void segments_release_pending(struct space *space)
{
    struct allocator *allocator = &space->allocator;
    for (size_t i = allocator->pending_free_count; i-- > 0;) {
        if (allocator->pending_free[i].position < reuse_position(space->txn)) {
            allocator_note_free(space, allocator->pending_free[i].segment, SEGMENT_BLOCKS);
            allocator->pending_free[i] = allocator->pending_free[--allocator->pending_free_count];
        }
    }
}

int segments_quarantine_on_failure(struct space *space, struct segment_range range, int result)
{
    struct allocator *allocator = &space->allocator;
    if (result >= 0 || allocator->quarantined_count == QUARANTINED_RANGES)
        return result;
    allocator->quarantined[allocator->quarantined_count++] = range;
    allocator->quarantined_until = loop_now(space->loop) + QUARANTINE_TIME;
    return 0;
}

void segments_lift_quarantine(struct space *space)
{
    struct allocator *allocator = &space->allocator;
    for (; allocator->quarantined_count > 0; allocator->quarantined_count--)
        allocator_note_free(space, allocator->quarantined[allocator->quarantined_count - 1].first,
                            SEGMENT_BLOCKS);
}

bool segments_is_quarantined(const struct allocator *allocator, uint64_t segment)
{
    for (size_t i = 0; i < allocator->quarantined_count; i++)
        if (segment - allocator->quarantined[i].first < allocator->quarantined[i].count)
            return true;
    return false;
}

bool allocator_is_filling(const struct space *space, uint64_t segment)
{
    const struct cursor *cursors = space->allocator.cursors;
    for (size_t i = 0; i < CURSORS; i++)
        if (cursors[i].active && cursors[i].next.segment == segment)
            return true;
    return false;
}

static bool is_taken(const struct space *space, uint64_t segment)
{
    const struct allocator *allocator = &space->allocator;
    for (size_t i = 0; i < allocator->pending_free_count; i++)
        if (allocator->pending_free[i].segment == segment)
            return true;
    return withholding_covers(space, segment) || segments_is_quarantined(allocator, segment) ||
           allocator_is_filling(space, segment);
}

/* Of empty segments, the first of the longest row. Also makes the group's estimate exact. */
static struct choice emptiest_of_group(struct space *space, uint64_t group,
                                       const struct page *usage)
{
    uint64_t first = group * space->backing->layout.group_segments;
    uint64_t count = min_u64(space->backing->layout.group_segments,
                             max_u64(space->root->opened_segments, first) - first);
    struct choice best = {0};
    for (uint64_t i = 0, row = 0, longest_row = 0; i < count; i++) {
        uint32_t used = usage->payload.words[i];
        bool is_rival =
            (used == 0 || used < SEGMENT_BLOCKS - best.free_blocks) && !is_taken(space, first + i);
        row = is_rival && used == 0 ? row + 1 : 0;
        if (is_rival && (used > 0 || row > longest_row))
            best = (struct choice){first + i + 1 - max_u64(row, 1), SEGMENT_BLOCKS - used,
                                   (uint32_t)row};
        longest_row = max_u64(longest_row, row);
    }
    space->allocator.most_free[group] = (uint16_t)best.free_blocks;
    return best;
}

static uint64_t group_address(const struct space *space, uint64_t group)
{
    return usage_page_address(&space->backing->layout,
                              group * space->backing->layout.group_segments);
}

int segments_get_usage(struct space *space, uint64_t group, struct page **usage)
{
    uint64_t segments = space->backing->layout.group_segments;
    *usage = NULL;
    return segments_quarantine_on_failure(
        space, (struct segment_range){group * segments, segments},
        pager_get(space->txn, group_address(space, group), usage));
}

static bool is_surveyed(const struct space *space)
{
    return space->allocator.surveyed_groups >=
           divide_up(space->root->opened_segments, space->backing->layout.group_segments);
}

void segments_survey_ahead(struct space *space)
{
    struct allocator *allocator = &space->allocator;
    for (int i = 0; i < SURVEYS_PER_CHOICE && !is_surveyed(space); i++) {
        uint64_t address = group_address(space, allocator->surveyed_groups);
        const struct page *usage = pager_peek(space->txn, address);
        if (!usage) {
            pager_prefetch(space->txn, address);
            return;
        }
        emptiest_of_group(space, allocator->surveyed_groups++, usage);
    }
}

int segments_find_emptiest(struct space *space, uint32_t least, struct choice *choice)
{
    struct allocator *allocator = &space->allocator;
    for (;;) {
        uint64_t group = 0;
        uint32_t estimate = 0;
        for (uint64_t i = 0; i < allocator->surveyed_groups; i++) {
            if (allocator->most_free[i] > estimate) {
                group = i;
                estimate = allocator->most_free[i];
            }
        }
        *choice = (struct choice){0};
        if (estimate < least)
            return 0;
        struct page *usage;
        int result = segments_get_usage(space, group, &usage);
        if (result)
            return result;
        if (usage)
            *choice = emptiest_of_group(space, group, usage);
        else
            allocator->most_free[group] = 0;
        if (choice->free_blocks >= estimate)
            return 0;
    }
}

int segments_find_any_room(struct space *space, struct choice *choice)
{
    struct allocator *allocator = &space->allocator;
    for (;;) {
        int result = segments_find_emptiest(space, 1, choice);
        if (result || choice->free_blocks > 0 || is_surveyed(space))
            return result;
        allocator->most_free[allocator->surveyed_groups++] = SEGMENT_BLOCKS;
    }
}

struct choice segments_next_if_empty(struct space *space, const struct cursor *cursor)
{
    uint64_t segment = cursor->next.segment + 1;
    if (segment >= space->root->opened_segments || is_taken(space, segment))
        return (struct choice){0};
    const struct layout *layout = &space->backing->layout;
    const struct page *usage = pager_peek(space->txn, usage_page_address(layout, segment));
    bool is_empty = usage && usage->payload.words[segment % layout->group_segments] == 0;
    return (struct choice){.segment = segment, .free_blocks = is_empty ? SEGMENT_BLOCKS : 0};
}

struct choice segments_longest_row(struct space *space, const struct cursor *cursor)
{
    uint64_t groups = space->allocator.surveyed_groups;
    uint64_t first = cursor->next.segment / space->backing->layout.group_segments;
    struct choice best = {0};
    for (uint64_t i = 0; i < min_u64(groups, GROUPS_PER_ROW_SEARCH); i++) {
        const struct page *usage =
            pager_peek(space->txn, group_address(space, (first + i) % groups));
        struct choice choice = usage ? emptiest_of_group(space, (first + i) % groups, usage) : best;
        best = choice.row > best.row ? choice : best;
    }
    return best;
}
