#include "tapdisk/store/space/allocator.h"

#include "tapdisk/store/space/segment_choice.h"
#include "tapdisk/store/space/space_state.h"

#include <errno.h>

/* The word keeps only the position's low bits, so a very old one may briefly look recent. */
bool space_is_reusable(const struct space *space, uint32_t word)
{
    uint64_t safe = reuse_position(space->txn);
    return !(word & FREED_MARK) ||
           (word - safe) % FREED_MARK > journal_open_position(space->txn) - safe;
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
    int result = segments_get_usage(space, segment / layout->group_segments, &usage);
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
    segments_lift_quarantine(space); /* the next write may as well try them */
    return -EIO;
}

/* The cursor stays inactive if the choice had to be quarantined or set aside. */
static int choose_segment(struct space *space, struct cursor *cursor, enum allocation purpose)
{
    struct allocator *allocator = &space->allocator;
    if (allocator->quarantined_count > 0 && loop_now(space->loop) >= allocator->quarantined_until)
        segments_lift_quarantine(space);
    segments_release_pending(space);
    segments_survey_ahead(space);

    /* Each cursor may have to set aside the segment that it has. */
    bool may_reuse = allocator->pending_free_count + CURSORS <= PENDING_FREE_SEGMENTS;
    bool has_untouched = space->root->opened_segments < space_segments(space) &&
                         !segments_is_quarantined(allocator, space->root->opened_segments);

    /* An empty segment goes before an untouched one, which a thin device has yet to store. Holes
     * go last, since each costs a seek. */
    struct choice choice = may_reuse ? segments_next_if_empty(space, cursor) : (struct choice){0};
    if (may_reuse && choice.free_blocks == 0 && purpose == ALLOCATE_ORDERED_DATA)
        choice = segments_longest_row(space, cursor);
    int result = 0;
    if (may_reuse && choice.free_blocks == 0)
        result = has_untouched ? segments_find_emptiest(space, SEGMENT_BLOCKS, &choice)
                               : segments_find_any_room(space, &choice);
    if (result)
        return result;
    if (choice.free_blocks > 0)
        return segments_quarantine_on_failure(space, (struct segment_range){choice.segment, 1},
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
    return segments_quarantine_on_failure(space, (struct segment_range){cursor->next.segment, 1},
                                          result);
}

/* Stops at a reusable block, or leaves the segment. */
static int sweep(struct space *space, struct cursor *cursor, struct block_ref *block)
{
    int result = space_get(space, block_address(&space->backing->layout, cursor->next), block);
    if (result < 0)
        leave_segment(space, cursor);
    if (result)
        return segments_quarantine_on_failure(
            space, (struct segment_range){cursor->next.segment, 1}, result);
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
    struct block_ref block = {0};
    int result = op_admit(space->txn);
    if (!result)
        result = allocator_next(space, purpose, &block);
    if (result)
        return result;
    assert(block.counts);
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
