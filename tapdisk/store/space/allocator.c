#include "tapdisk/store/space/allocator.h"

#include "common/memory.h"
#include "tapdisk/store/space/space_state.h"

#include <errno.h>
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

/* The word keeps only the position's low bits, so a very old one may briefly look recent. */
bool space_is_reusable(const struct space *space, uint32_t word)
{
    uint64_t safe = reuse_position(space->txn);
    return !(word & FREED_MARK) ||
           (word - safe) % FREED_MARK > journal_open_position(space->txn) - safe;
}

void allocator_note_free(struct space *space, uint64_t segment, uint32_t free_blocks)
{
    uint64_t group = segment / space->backing->layout.group_segments;
    uint16_t *most_free = &space->allocator.most_free[group];
    if (group < space->allocator.surveyed_groups && *most_free < free_blocks)
        *most_free = (uint16_t)min_u64(free_blocks, SEGMENT_BLOCKS);
}

static void release_pending_segments(struct space *space)
{
    struct allocator *allocator = &space->allocator;
    for (size_t i = allocator->pending_free_count; i-- > 0;) {
        if (allocator->pending_free[i].position < reuse_position(space->txn)) {
            allocator_note_free(space, allocator->pending_free[i].segment, SEGMENT_BLOCKS);
            allocator->pending_free[i] = allocator->pending_free[--allocator->pending_free_count];
        }
    }
}

/* Absorbs a failure, unless there are so many that the whole device seems to be failing. */
static int quarantine_on_failure(struct space *space, struct segment_range range, int result)
{
    struct allocator *allocator = &space->allocator;
    if (result >= 0 || allocator->quarantined_count == QUARANTINED_RANGES)
        return result;
    allocator->quarantined[allocator->quarantined_count++] = range;
    allocator->quarantined_until = loop_now(space->loop) + QUARANTINE_TIME;
    return 0;
}

static void lift_quarantine(struct space *space)
{
    struct allocator *allocator = &space->allocator;
    for (; allocator->quarantined_count > 0; allocator->quarantined_count--)
        allocator_note_free(space, allocator->quarantined[allocator->quarantined_count - 1].first,
                            SEGMENT_BLOCKS);
}

static bool is_quarantined(const struct allocator *allocator, uint64_t segment)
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
    return withholding_covers(space, segment) || is_quarantined(allocator, segment) ||
           allocator_is_filling(space, segment);
}

struct choice {
    uint64_t segment;
    uint32_t free_blocks;
    uint32_t row; /* of empty segments, from this one on */
};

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

/* Gives no page if the group has to be quarantined. */
static int get_usage(struct space *space, uint64_t group, struct page **usage)
{
    uint64_t segments = space->backing->layout.group_segments;
    *usage = NULL;
    return quarantine_on_failure(space, (struct segment_range){group * segments, segments},
                                 pager_get(space->txn, group_address(space, group), usage));
}

static bool is_surveyed(const struct space *space)
{
    return space->allocator.surveyed_groups >=
           divide_up(space->root->opened_segments, space->backing->layout.group_segments);
}

/* After a start, groups are looked at a few at a time, so that the first write need not wait. */
static void survey_ahead(struct space *space)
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

/* Finds the emptiest segment with at least `least` free blocks. Failing that, it has none. */
static int find_emptiest(struct space *space, uint32_t least, struct choice *choice)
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
        int result = get_usage(space, group, &usage);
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

/* For when no untouched segment is left: it also waits for groups that are not yet surveyed. */
static int find_any_room(struct space *space, struct choice *choice)
{
    struct allocator *allocator = &space->allocator;
    for (;;) {
        int result = find_emptiest(space, 1, choice);
        if (result || choice->free_blocks > 0 || is_surveyed(space))
            return result;
        allocator->most_free[allocator->surveyed_groups++] = SEGMENT_BLOCKS;
    }
}

/* Saves a disk the seek, so it reads no page to find out. */
static struct choice next_if_empty(struct space *space, const struct cursor *cursor)
{
    uint64_t segment = cursor->next.segment + 1;
    if (segment >= space->root->opened_segments || is_taken(space, segment))
        return (struct choice){0};
    const struct layout *layout = &space->backing->layout;
    const struct page *usage = pager_peek(space->txn, usage_page_address(layout, segment));
    bool is_empty = usage && usage->payload.words[segment % layout->group_segments] == 0;
    return (struct choice){.segment = segment, .free_blocks = is_empty ? SEGMENT_BLOCKS : 0};
}

/* Among some groups from the cursor's on, as far as their usage is in memory. */
static struct choice longest_row(struct space *space, const struct cursor *cursor)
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

static uint64_t summary_address(const struct space *space, uint64_t segment, uint32_t page)
{
    return summary_page_address(&space->backing->layout,
                                (struct segment_offset){segment, page * PAGE_FINGERPRINTS});
}

static void blank_summary(struct space *space, uint64_t segment)
{
    for (uint32_t page = 0; page < SUMMARY_PAGES; page++)
        page_create(space->txn, summary_address(space, segment, page));
}

static int open_untouched_segment(struct space *space, struct cursor *cursor)
{
    const struct layout *layout = &space->backing->layout;
    uint64_t segment = space->root->opened_segments;
    if (segment % layout->group_segments == 0)
        page_create(space->txn, usage_page_address(layout, segment));
    struct page *usage;
    int result = get_usage(space, segment / layout->group_segments, &usage);
    if (!usage)
        return result;
    page_create(space->txn, count_page_address(layout, segment));
    blank_summary(space, segment);
    ROOT_SET(space->txn, opened_segments, segment + 1);
    *cursor = (struct cursor){.active = true, .next.segment = segment};
    return 0;
}

static bool holds_pages(const struct space *space, const struct cursor *cursor)
{
    return cursor == &space->allocator.cursors[CURSOR_PAGES];
}

static void set_aside(struct space *space, uint64_t segment)
{
    struct allocator *allocator = &space->allocator;
    allocator->pending_free[allocator->pending_free_count++] =
        (struct pending_free_segment){segment, journal_open_position(space->txn)};
}

/* A segment that has only just become empty would be filled in pieces now, and whole later. */
static bool is_worth_awaiting(const struct space *space, const struct page *counts)
{
    if (space_available(space) < 2 * (uint64_t)PENDING_FREE_SEGMENTS * SEGMENT_BLOCKS)
        return false;
    for (size_t i = 0; i < SEGMENT_BLOCKS; i++)
        if (!space_is_reusable(space, counts->payload.words[i]))
            return true;
    return false;
}

static int open_used_segment(struct space *space, struct cursor *cursor, struct choice choice)
{
    uint64_t address = count_page_address(&space->backing->layout, choice.segment);
    struct page *counts;
    int result = pager_get(space->txn, address, &counts);
    /* The cursor will likely go on through a row of empty segments. */
    struct segment_offset start = {choice.segment, 0};
    if (result == OP_BLOCKED && !holds_pages(space, cursor) && choice.free_blocks == SEGMENT_BLOCKS)
        space_prefetch_onward(space, block_address(&space->backing->layout, start));
    if (result)
        return result;
    uint32_t free_blocks = 0;
    for (size_t i = 0; i < SEGMENT_BLOCKS; i++)
        free_blocks += word_use(counts->payload.words[i]) == USE_FREE;
    if (free_blocks != choice.free_blocks)
        return report_damage(space->backing, "a segment's counts and its usage disagree", address);
    if (free_blocks == SEGMENT_BLOCKS && is_worth_awaiting(space, counts)) {
        set_aside(space, choice.segment);
        return 0;
    }
    *cursor = (struct cursor){.active = true, .next.segment = choice.segment};
    if (holds_pages(space, cursor))
        return 0;
    if (free_blocks < SEGMENT_BLOCKS) {
        for (uint32_t page = 0; page < SUMMARY_PAGES; page++)
            pager_prefetch(space->txn, summary_address(space, choice.segment, page));
        return 0;
    }
    /* Nothing in it is needed, and reading it would cost a disk as much as filling the segment. */
    blank_summary(space, choice.segment);
    damage_forget(space, summary_address(space, choice.segment, 0), SUMMARY_PAGES);
    return 0;
}

/* Whatever the mover has taken lies behind its cursor. */
static bool take_over_cursor(struct space *space, struct cursor *cursor)
{
    struct cursor *cursors = space->allocator.cursors;
    for (size_t i = 0; i < CURSORS; i++) {
        if (cursors[i].active) {
            *cursor = cursors[i];
            cursors[i].active = false;
            return true;
        }
    }
    return false;
}

static bool is_for_mover(enum allocation purpose)
{
    return purpose >= ALLOCATE_MOVED_DATA;
}

/* For when no segment can be chosen. */
static int find_last_resort(struct space *space, struct cursor *cursor, enum allocation purpose)
{
    struct allocator *allocator = &space->allocator;
    if (take_over_cursor(space, cursor))
        return 0;
    if (allocator->pending_free_count > 0)
        return reuse_wait(space->txn);
    int result = is_for_mover(purpose) ? -ENOSPC : withholding_wait(space);
    if (result)
        return result;
    if (allocator->quarantined_count == 0)
        return -ENOSPC;
    lift_quarantine(space); /* the next write may as well try them */
    return -EIO;
}

/* The cursor stays inactive if the choice had to be quarantined or set aside. */
static int choose_segment(struct space *space, struct cursor *cursor, enum allocation purpose)
{
    struct allocator *allocator = &space->allocator;
    if (allocator->quarantined_count > 0 && loop_now(space->loop) >= allocator->quarantined_until)
        lift_quarantine(space);
    release_pending_segments(space);
    survey_ahead(space);

    /* Each cursor may have to set aside the segment that it has. */
    bool may_reuse = allocator->pending_free_count + CURSORS <= PENDING_FREE_SEGMENTS;
    bool has_untouched = space->root->opened_segments < space_segments(space) &&
                         !is_quarantined(allocator, space->root->opened_segments);

    /* An empty segment goes before an untouched one, which a thin device has yet to store. Holes
     * go last, since each costs a seek. */
    struct choice choice = may_reuse ? next_if_empty(space, cursor) : (struct choice){0};
    if (may_reuse && choice.free_blocks == 0 && purpose == ALLOCATE_ORDERED_DATA)
        choice = longest_row(space, cursor);
    int result = 0;
    if (may_reuse && choice.free_blocks == 0)
        result = has_untouched ? find_emptiest(space, SEGMENT_BLOCKS, &choice)
                               : find_any_room(space, &choice);
    if (result)
        return result;
    if (choice.free_blocks > 0)
        return quarantine_on_failure(space, (struct segment_range){choice.segment, 1},
                                     open_used_segment(space, cursor, choice));
    return has_untouched ? open_untouched_segment(space, cursor)
                         : find_last_resort(space, cursor, purpose);
}

static void leave_segment(struct space *space, struct cursor *cursor)
{
    struct allocator *allocator = &space->allocator;
    cursor->active = false;
    /* Untouched segments are opened even when the list is full. A sweep will list them later. */
    if (cursor->passed_freed && allocator->pending_free_count < PENDING_FREE_SEGMENTS)
        set_aside(space, cursor->next.segment);
    else
        allocator_note_free(space, cursor->next.segment, SEGMENT_BLOCKS);
}

void allocator_close_segments(struct space *space)
{
    for (size_t i = 0; i < CURSORS; i++)
        if (space->allocator.cursors[i].active)
            leave_segment(space, &space->allocator.cursors[i]);
}

/* A node in place of another would pass for it, where data would not. */
static int require_unused(struct space *space, struct cursor *cursor, const struct block_ref *block)
{
    int result = count_witness_check(space, block);
    if (result < 0)
        leave_segment(space, cursor);
    return quarantine_on_failure(space, (struct segment_range){cursor->next.segment, 1}, result);
}

/* Stops at a reusable block, or leaves the segment. */
static int sweep(struct space *space, struct cursor *cursor, struct block_ref *block)
{
    int result = space_get(space, block_address(&space->backing->layout, cursor->next), block);
    if (result < 0)
        leave_segment(space, cursor);
    if (result)
        return quarantine_on_failure(space, (struct segment_range){cursor->next.segment, 1},
                                     result);
    for (; block->place.index < SEGMENT_BLOCKS; block->place.index++, block->address++) {
        uint32_t word = block->counts->payload.words[block->place.index];
        if (word_use(word) != USE_FREE)
            continue;
        if (space_is_reusable(space, word)) {
            cursor->next = block->place;
            return holds_pages(space, cursor) ? require_unused(space, cursor, block) : 0;
        }
        cursor->passed_freed = true;
    }
    leave_segment(space, cursor);
    return 0;
}

static int refuse_when_full(struct space *space)
{
    if (space->expects_frees)
        return op_wait_for_space(space->txn);
    int result = space->withholding.uses_copies ? withholding_wait(space) : 0;
    if (result)
        return result;
    if (backing_may_log(space->backing))
        log_error("pool %s is full and refuses new data; delete volumes, run fstrim in the guests, "
                  "or grow the pool",
                  space->backing->pool_name);
    return -ENOSPC;
}

static struct cursor *cursor_for(struct space *space, enum allocation purpose)
{
    static const enum cursor_kind kinds[] = {
        [ALLOCATE_DATA] = CURSOR_DATA,
        [ALLOCATE_PAGE] = CURSOR_PAGES,
        [ALLOCATE_PAGE_FROM_RESERVE] = CURSOR_PAGES,
        [ALLOCATE_MOVED_DATA] = CURSOR_MOVED,
        [ALLOCATE_ORDERED_DATA] = CURSOR_ORDERED,
        [ALLOCATE_MOVED_PAGE] = CURSOR_PAGES,
    };
    return &space->allocator.cursors[kinds[purpose]];
}

int allocator_next(struct space *space, enum allocation purpose, struct block_ref *block)
{
    if ((purpose == ALLOCATE_DATA || purpose == ALLOCATE_PAGE) && !space->reserve_is_open) {
        if (space_available(space) == 0)
            return refuse_when_full(space);
        if (purpose == ALLOCATE_DATA && space->withholding.allocated >= space->withholding.limit)
            return op_wait_for_space(space->txn);
    }
    struct cursor *cursor = cursor_for(space, purpose);
    int result = 0;
    do {
        if (!cursor->active)
            result = choose_segment(space, cursor, purpose);
        if (!result && cursor->active)
            result = sweep(space, cursor, block);
    } while (!result && !cursor->active);
    return result;
}

int allocator_next_run(struct space *space, enum allocation purpose, uint32_t most,
                       struct block_run *run)
{
    struct block_ref block;
    int result = op_admit(space->txn);
    if (!result)
        result = allocator_next(space, purpose, &block);
    if (result)
        return result;
    withholding_add(space, block.place.segment);
    struct cursor *cursor = cursor_for(space, purpose);
    const uint32_t *words = block.counts->payload.words;
    *run = (struct block_run){.address = block.address};
    for (uint32_t *index = &cursor->next.index;
         run->count < most && *index < SEGMENT_BLOCKS && word_use(words[*index]) == USE_FREE &&
         space_is_reusable(space, words[*index]);
         ++*index)
        run->count++;
    if (cursor->next.index == SEGMENT_BLOCKS)
        leave_segment(space, cursor);
    return 0;
}
