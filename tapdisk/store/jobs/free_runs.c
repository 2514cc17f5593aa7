#include "tapdisk/store/jobs/free_runs.h"

#include <string.h>

/* Looking through a segment takes about as long as this many updates. */
#define UPDATES_PER_SEGMENT 8

static const struct layout *layout_of(const struct run_search *search)
{
    return &search->jobs->backing->layout;
}

static uint64_t opened_segments(const struct jobs *jobs)
{
    return txn_root(jobs->txn)->opened_segments;
}

bool run_search_is_over(const struct run_search *search)
{
    return search->next >= opened_segments(search->jobs) * SEGMENT_BLOCKS;
}

/* Of a run across two segments, one has at least half. */
static uint64_t least_free(const struct run_search *search)
{
    return divide_up(search->least_blocks, 2);
}

/* A segment whose usage cannot be read has none. */
static int count_free(struct run_search *search, uint64_t segment, uint64_t *free_blocks)
{
    struct page *usage;
    *free_blocks = 0;
    if (segment >= opened_segments(search->jobs))
        return 0;
    int result =
        pager_get(search->jobs->txn, usage_page_address(layout_of(search), segment), &usage);
    if (!result)
        *free_blocks = SEGMENT_BLOCKS -
                       min_u64(usage->payload.words[segment % layout_of(search)->group_segments],
                               SEGMENT_BLOCKS);
    return result == OP_BLOCKED ? result : 0;
}

/* Gives none unless they agree with the usage: after a lost write, data could pass for free. */
static int get_words(struct run_search *search, uint64_t segment, const uint32_t **words)
{
    uint64_t free_blocks;
    struct page *counts;
    *words = NULL;
    int result = count_free(search, segment, &free_blocks);
    if (result || free_blocks < least_free(search))
        return result;
    result = pager_get(search->jobs->txn, count_page_address(layout_of(search), segment), &counts);
    if (result)
        return result == OP_BLOCKED ? result : 0;
    for (size_t i = 0; i < SEGMENT_BLOCKS; i++)
        free_blocks -= word_use(counts->payload.words[i]) == USE_FREE;
    if (free_blocks == 0)
        *words = counts->payload.words;
    return 0;
}

/* Lists the count pages that the next segments of the group need, and their neighbours'. */
static int want_counts(struct run_search *search, uint64_t segment)
{
    struct txn *txn = search->jobs->txn;
    uint64_t end = min_u64(round_up(segment + 1, layout_of(search)->group_segments),
                           segment + max_u64(pager_fetch_limit(txn), 1));
    uint64_t first =
        max_u64(round_down(segment, layout_of(search)->group_segments) + 1, segment) - 1;
    for (uint64_t at = first; at < end; at++) {
        uint64_t free_blocks;
        if (count_free(search, at, &free_blocks))
            return OP_BLOCKED;
        bool is_near_ripe = ripening_next(search->ripening, at - (at > 0), at + 2) < at + 2;
        if (is_near_ripe && free_blocks >= least_free(search))
            fetch_list_want(&search->wanted, txn, count_page_address(layout_of(search), at));
    }
    search->fetched_until = end;
    return 0;
}

/* A block that has been discarded before may be again, so that the device sees one long run. */
static bool may_discard(struct run_search *search, uint64_t segment, uint32_t word)
{
    if (word_use(word) != USE_FREE)
        return false;
    if (!(word & FREED_MARK))
        return true;
    if (!space_is_reusable(search->jobs->space, word))
        ripening_note_free(search->ripening, segment);
    return ripening_is_ripe(search->ripening, segment);
}

/* Up to the end of the segment. */
static void extend_forward(struct run_search *search, const uint32_t *words, struct free_run *run)
{
    uint64_t segment = run->end / SEGMENT_BLOCKS;
    for (uint64_t i = run->end % SEGMENT_BLOCKS;
         i < SEGMENT_BLOCKS && may_discard(search, segment, words[i]); i++, run->end++)
        run->marked_blocks += (words[i] & FREED_MARK) != 0;
}

static bool adjoins_previous(const struct run_search *search, uint64_t position)
{
    return position % SEGMENT_BLOCKS == 0 &&
           position / SEGMENT_BLOCKS % layout_of(search)->group_segments != 0;
}

/* The device's own chunks lie across segments, and come back only if one discard covers them. */
static int merge_with_neighbours(struct run_search *search, uint64_t most_segments,
                                 struct free_run *run)
{
    const uint32_t *words = NULL;
    if (adjoins_previous(search, run->start) &&
        get_words(search, run->start / SEGMENT_BLOCKS - 1, &words))
        return OP_BLOCKED;
    for (size_t i = SEGMENT_BLOCKS; words && i > 0 && words[i - 1] == 0; i--)
        run->start--;
    for (uint64_t merged = 1; merged < most_segments && adjoins_previous(search, run->end);
         merged++) {
        uint64_t marked_before = run->marked_blocks;
        if (get_words(search, run->end / SEGMENT_BLOCKS, &words))
            return OP_BLOCKED;
        if (words)
            extend_forward(search, words, run);
        if (run->marked_blocks == marked_before)
            break;
    }
    return 0;
}

/* Cuts the run down to the segments around `own` that nobody is filling. They are looked at later.
 */
static bool hold(struct run_search *search, uint64_t own, struct free_run *run)
{
    struct space *space = search->jobs->space;
    uint64_t first = run->start / SEGMENT_BLOCKS;
    uint64_t end = divide_up(run->end, SEGMENT_BLOCKS);
    for (uint64_t last = end; last > own; last--) {
        for (uint64_t from = first; from <= own; from++) {
            if (!allocator_begin_discard(space, from, last - from))
                continue;
            run->start = max_u64(run->start, from * SEGMENT_BLOCKS);
            run->end = min_u64(run->end, last * SEGMENT_BLOCKS);
            return true;
        }
    }
    ripening_note_free(search->ripening, own);
    return false;
}

/* Goes on to the first run that is long enough, or may become so beyond the segment. */
static struct free_run next_in_segment(struct run_search *search, const uint32_t *words,
                                       uint64_t segment)
{
    uint64_t end = (segment + 1) * SEGMENT_BLOCKS;
    struct free_run run = {0};
    for (uint64_t at = search->next; words && at < end; at = run.end + 1) {
        run = (struct free_run){.start = at, .end = at};
        extend_forward(search, words, &run);
        if (run.marked_blocks >= (run.end == end ? 1 : search->least_blocks))
            return run;
    }
    return (struct free_run){.start = end, .end = end};
}

int run_search_step(struct run_search *search, uint64_t most_segments, struct free_run *run)
{
    *run = (struct free_run){0};
    fetch_list_clear(&search->wanted);
    for (int i = 0; i < UPDATES_PER_SEGMENT; i++)
        if (op_pace(search->jobs->txn))
            return OP_BLOCKED;
    uint64_t segment = ripening_next(search->ripening, search->next / SEGMENT_BLOCKS,
                                     opened_segments(search->jobs));
    search->next = max_u64(search->next, segment * SEGMENT_BLOCKS);
    if (run_search_is_over(search))
        return 0;
    if (segment >= search->fetched_until)
        return want_counts(search, segment);

    const uint32_t *words;
    if (get_words(search, segment, &words))
        return OP_BLOCKED;
    struct free_run found = next_in_segment(search, words, segment);
    uint64_t own_end = found.end;
    bool is_empty_segment = found.end - found.start == SEGMENT_BLOCKS;
    if (found.marked_blocks > 0 && merge_with_neighbours(search, most_segments, &found))
        return OP_BLOCKED;
    search->next = own_end;
    if ((is_empty_segment || found.marked_blocks >= search->least_blocks) &&
        hold(search, segment, &found))
        *run = found;
    return 0;
}

static struct segment_offset place_of(uint64_t position)
{
    return (struct segment_offset){position / SEGMENT_BLOCKS,
                                   (uint32_t)(position % SEGMENT_BLOCKS)};
}

uint64_t free_run_address(const struct jobs *jobs, const struct free_run *run)
{
    return block_address(&jobs->backing->layout, place_of(run->start));
}

int free_run_note_discarded(struct jobs *jobs, struct free_run *run)
{
    /* A shrink may have taken the segments away meanwhile. */
    while (run->start < min_u64(run->end, opened_segments(jobs) * SEGMENT_BLOCKS)) {
        struct segment_offset place = place_of(run->start);
        uint64_t count = min_u64(run->end - run->start, SEGMENT_BLOCKS - place.index);
        uint64_t address = count_page_address(&jobs->backing->layout, place.segment);
        struct page *counts;
        int result = op_admit(jobs->txn);
        if (!result)
            result = pager_get(jobs->txn, address, &counts);
        if (result)
            return result;
        uint32_t *words = &counts->payload.words[place.index];
        uint64_t marked = 0;
        for (uint64_t i = 0; i < count; i++)
            marked += words[i] != 0;
        if (marked > 0 && count == SEGMENT_BLOCKS)
            page_create(jobs->txn, address);
        else if (marked > 0)
            page_changed(jobs->txn, counts, memset(words, 0, count * sizeof(*words)),
                         count * sizeof(*words));
        run->cleared_blocks += marked;
        run->start += count;
    }
    return 0;
}
