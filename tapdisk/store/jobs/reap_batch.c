#include "tapdisk/store/jobs/reap_batch.h"

#include "common/memory.h"

#include <stdlib.h>
#include <string.h>

#define MARKS_PER_PAGE 256

/* Each level takes one for the counts and one for the nodes. Pages that fail would take no end. */
#define SURVEYS_PER_LEVEL 2

/* Looking through a leaf takes about as long as this many updates. */
#define UPDATES_PER_LEAF 8

#define NO_SEGMENT UINT64_MAX

void reap_batch_start(struct reap_batch *batch, struct volume_map *map, uint64_t first)
{
    if (!batch->leaves) {
        batch->most_pages = max_u64(pager_fetch_limit(map->txn), 1);
        batch->leaves = allocate_zeroed(batch->most_pages, sizeof(*batch->leaves));
        batch->marks = allocate_zeroed(batch->most_pages, MARKS_PER_PAGE / 8);
    }
    batch->map = map;
    batch->first = first;
    batch->phase = REAP_SURVEYING;
    batch->surveys = 0;
    batch->next_block = 0;
    fetch_list_clear(&batch->wanted);
}

void reap_batch_destroy(struct reap_batch *batch)
{
    fetch_list_destroy(&batch->wanted);
    free(batch->leaves);
    free(batch->marks);
    *batch = (struct reap_batch){0};
}

static bool find_place(const struct reap_batch *batch, uint64_t address,
                       struct segment_offset *place)
{
    return find_segment_offset(&batch->map->backing->layout, address, place) &&
           place->segment < txn_root(batch->map->txn)->opened_segments;
}

static const struct page *want_counts(struct reap_batch *batch, uint64_t segment)
{
    const struct layout *layout = &batch->map->backing->layout;
    fetch_list_want(&batch->wanted, batch->map->txn, usage_page_address(layout, segment));
    return fetch_list_want(&batch->wanted, batch->map->txn, count_page_address(layout, segment));
}

/* Returns 0 while that is unknown. */
static uint32_t want_references(struct reap_batch *batch, uint64_t address)
{
    struct segment_offset place;
    if (!find_place(batch, address, &place))
        return 0;
    fetch_list_want(&batch->wanted, batch->map->txn,
                    summary_page_address(&batch->map->backing->layout, place));
    const struct page *counts = want_counts(batch, place.segment);
    return counts ? counts->payload.words[place.index] & COUNT_MAX : 0;
}

/* Extends the batch over the entry, or until it has met `*allowed` leaves. */
static void survey_entry(struct reap_batch *batch, const struct map_entry *entry, unsigned level,
                         uint64_t start, uint64_t *allowed)
{
    uint32_t references = entry->address ? want_references(batch, entry->address) : 0;
    const struct page *node =
        references == 1 ? fetch_list_want(&batch->wanted, batch->map->txn, entry->address) : NULL;
    if (node && level > 1) {
        uint64_t span = map_span(level - 1);
        for (size_t i = (batch->end - start) / span; i<NODE_ENTRIES && * allowed> 0; i++)
            survey_entry(batch, &node->payload.entries[i], level - 1, start + i * span, allowed);
        return;
    }
    batch->end = start + map_span(level);
    if (node)
        batch->leaves[batch->leaf_count++] = start;
    uint64_t leaves = references > 1 ? 1 : divide_up(entry->mapped_blocks, NODE_ENTRIES);
    if (entry->address)
        *allowed -= clamp_u64(leaves, 1, *allowed);
}

static void start_marking(struct reap_batch *batch, uint64_t segment)
{
    memset(batch->marks, 0, batch->most_pages * MARKS_PER_PAGE / 8);
    batch->marks_start = batch->window_end = segment;
    batch->first_unmarked = NO_SEGMENT;
    batch->next_leaf = 0;
    batch->phase = REAP_MARKING;
}

static void survey(struct reap_batch *batch)
{
    const struct volume_record *record = batch->map->record;
    uint64_t allowed = batch->most_pages;
    batch->end = batch->first;
    batch->leaf_count = 0;
    survey_entry(batch, &record->root, record->depth, 0, &allowed);
    if (fetch_list_has_more(&batch->wanted) && batch->surveys++ < SURVEYS_PER_LEVEL * record->depth)
        return;
    fetch_list_clear(&batch->wanted);
    start_marking(batch, 0);
}

/* The entries from `next_block` to the end of its leaf; or none, if the leaf is gone or bad. */
static int find_entries(struct reap_batch *batch, struct map_run *run)
{
    int result = 0;
    for (int i = 0; !result && i < UPDATES_PER_LEAF; i++)
        result = op_pace(batch->map->txn);
    batch->next_block = max_u64(batch->next_block, batch->leaves[batch->next_leaf]);
    if (!result)
        result = map_find(batch->map, batch->next_block, run);
    if (result || !run->entries)
        run->length = 0;
    return result == OP_BLOCKED ? result : 0;
}

/* Returns false after the last. */
static bool go_to_next_leaf(struct reap_batch *batch)
{
    batch->next_block = 0;
    return ++batch->next_leaf < batch->leaf_count;
}

static uint64_t mark_count(const struct reap_batch *batch)
{
    return batch->most_pages * MARKS_PER_PAGE;
}

static int mark_leaf(struct reap_batch *batch)
{
    struct map_run run = {0};
    if (batch->leaf_count > 0 && find_entries(batch, &run))
        return OP_BLOCKED;
    for (uint64_t i = 0; i < run.length; i++) {
        struct segment_offset place;
        if (!find_place(batch, run.entries[i].address, &place) ||
            place.segment < batch->marks_start)
            continue;
        uint64_t mark = place.segment - batch->marks_start;
        if (mark < mark_count(batch))
            batch->marks[mark / 64] |= UINT64_C(1) << (mark % 64);
        else
            batch->first_unmarked = min_u64(batch->first_unmarked, place.segment);
    }
    if (!go_to_next_leaf(batch))
        batch->phase = REAP_CHOOSING;
    return 0;
}

/* The first from that segment on. */
static uint64_t next_marked(const struct reap_batch *batch, uint64_t segment)
{
    for (uint64_t mark = segment - batch->marks_start; mark < mark_count(batch);
         mark = round_up(mark + 1, 64)) {
        uint64_t bits = batch->marks[mark / 64] >> (mark % 64);
        if (bits)
            return batch->marks_start + mark + (uint64_t)__builtin_ctzll(bits);
    }
    return NO_SEGMENT;
}

/* Pages that are here already take no room, so one window may serve for a whole small pool. */
static void choose_window(struct reap_batch *batch)
{
    uint64_t segment = next_marked(batch, batch->window_end);
    if (segment == NO_SEGMENT && batch->first_unmarked != NO_SEGMENT) {
        start_marking(batch, batch->first_unmarked);
        return;
    }
    batch->window_start = segment;
    for (size_t pages = 0; segment != NO_SEGMENT && pages < 2 * batch->most_pages &&
                           batch->wanted.count < batch->most_pages;
         pages++) {
        want_counts(batch, segment);
        batch->window_end = segment + 1;
        segment = next_marked(batch, segment + 1);
    }
    batch->next_leaf = 0;
    bool is_last = segment == NO_SEGMENT && batch->first_unmarked == NO_SEGMENT;
    batch->phase = is_last ? REAP_READY : REAP_RELEASING;
}

/* Releases the leaf's next run of blocks that lie in the window. */
static int release_in_window(struct reap_batch *batch)
{
    struct map_run run;
    if (find_entries(batch, &run))
        return OP_BLOCKED;
    const struct layout *layout = &batch->map->backing->layout;
    uint64_t low = block_address(layout, (struct segment_offset){batch->window_start, 0});
    uint64_t high = block_address(layout, (struct segment_offset){batch->window_end, 0});
    uint64_t first = 0;
    while (first < run.length && run.entries[first].address - low >= high - low)
        first++;
    uint64_t end = first;
    while (end < run.length && run.entries[end].address - low < high - low)
        end++;

    uint64_t block = batch->next_block + first;
    int result = first < end ? map_clear_some(batch->map, &block, batch->next_block + end) : 0;
    if (result == OP_BLOCKED)
        return result;
    batch->next_block += end;
    if ((result < 0 || end == run.length) && !go_to_next_leaf(batch))
        batch->phase = REAP_CHOOSING;
    return 0;
}

int reap_batch_step(struct reap_batch *batch)
{
    fetch_list_clear(&batch->wanted);
    switch (batch->phase) {
    case REAP_SURVEYING:
        survey(batch);
        return 0;
    case REAP_MARKING:
        return mark_leaf(batch);
    case REAP_CHOOSING:
        choose_window(batch);
        return 0;
    case REAP_RELEASING:
        return release_in_window(batch);
    default:
        return 0;
    }
}
