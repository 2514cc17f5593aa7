#include "tapdisk/store/mover/order.h"

#include "common/bitmap.h"
#include "common/memory.h"

#include <stdlib.h>
#include <string.h>

/* On a hard disk, a range may have about five stray blocks, and a stripe's leaves a few gaps. */
#define TOLERATED_PERCENT 20
#define TOLERATED_PERCENT_FOR_LEAVES 3
#define TOLERATED_LEAF_SEEKS 4

struct judge *judge_new(struct work *work)
{
    struct judge *judge = NEW(struct judge);
    judge->work = work;
    judge->segment_count = work->backing->layout.segment_count;
    judge->settled = allocate_zeroed(bitmap_words(judge->segment_count), sizeof(uint64_t));
    return judge;
}

void judge_free(struct judge *judge)
{
    if (judge)
        free(judge->settled);
    free(judge);
}

void judge_settle(struct judge *judge, uint64_t segment)
{
    if (segment < judge->segment_count)
        bitmap_set(judge->settled, segment);
}

static void settle_last(struct judge *judge)
{
    if (judge->last_settling)
        judge_settle(judge, judge->last_settling - 1);
    judge->last_settling = 0;
}

static uint64_t range_start(uint64_t block)
{
    return block - block % STRIPE_BLOCKS % RANGE_BLOCKS;
}

bool judge_is_past_range(const struct judge *judge, const struct walk_place *place)
{
    const struct range *range = &judge->range;
    return range->volume_id && (range->volume_id != place->volume.record->id ||
                                range->first_block != range_start(place->block));
}

/* A short gap ahead is read through. */
static uint64_t jump_cost(const struct work *work, uint64_t expected, uint64_t address)
{
    return min_u64(address - expected, work->seek_blocks);
}

/* A snapshot comes after its origin, and seldom has a block of its own in the origin's segments. */
static int is_shared(struct judge *judge, const struct walk_place *place, uint64_t address,
                     bool *shared)
{
    struct work *work = judge->work;
    *shared = true;
    if (place->volume.record->flags & (VOLUME_READ_ONLY | VOLUME_DELETED))
        return 0;
    struct block_ref block;
    int result = space_get(work->space, address, &block);
    if (result == OP_BLOCKED)
        space_prefetch_onward(work->space, address);
    *shared = result || block_references(&block) > 1;
    return result == OP_BLOCKED ? result : 0;
}

static int is_foreign(struct judge *judge, const struct walk_place *place, uint64_t address,
                      bool *foreign)
{
    struct work *work = judge->work;
    *foreign = true;
    if (judge->recent[address % RECENT_BLOCKS] == address ||
        !recall_segment(&work->backing->layout, &judge->memo, address) ||
        (space_is_withheld(work->space, judge->memo.segment) && moves_find(&work->moves, address)))
        return 0;
    if (judge->memo.segment < judge->segment_count &&
        bitmap_get(judge->settled, judge->memo.segment))
        return is_shared(judge, place, address, foreign);
    *foreign = false;
    return 0;
}

static void note_own(struct judge *judge, uint64_t address)
{
    struct range *range = &judge->range;
    const struct segment_memo *memo = &judge->memo;
    /* A jump from one segment to the next costs time too, but a rewrite may well have its own. */
    bool is_jump = judge->is_at_segment_end && address == memo->first_address;
    if (address != judge->expected && range->own_blocks > 0) {
        range->breaks += !is_jump;
        range->waste += jump_cost(judge->work, judge->expected, address);
    }
    judge->run = address == judge->expected && address != memo->first_address ? judge->run + 1 : 1;
    if (judge->run == SETTLING_BLOCKS)
        judge->settling[judge->settling_count++] = memo->segment;
    judge->expected = address + 1;
    judge->is_at_segment_end = judge->expected == memo->first_address + SEGMENT_BLOCKS;
    judge->recent[address % RECENT_BLOCKS] = address;
    range->addresses[judge->next] = address;
    range->own_blocks++;
}

int judge_leaf(struct judge *judge, const struct map_walk *walk, const struct walk_place *place,
               const struct page *leaf)
{
    struct range *range = &judge->range;
    if (place->volume.record->id != judge->last_volume_id)
        settle_last(judge);
    range->volume = walk->cursor.volume;
    range->volume_id = place->volume.record->id;
    range->first_block = range_start(place->block);
    size_t first = place->block - range->first_block;
    for (judge->next = max_u64(judge->next, first); judge->next < first + NODE_ENTRIES;
         judge->next++) {
        uint64_t address = leaf->payload.entries[judge->next - first].address;
        bool foreign;
        if (!address)
            continue;
        int result = is_foreign(judge, place, address, &foreign);
        if (result)
            return result;
        range->mapped_blocks++;
        if (!foreign)
            note_own(judge, address);
        else if (address == judge->expected)
            judge->expected++;
    }
    return 0;
}

bool range_is_disordered(const struct judge *judge)
{
    const struct range *range = &judge->range;
    return range->breaks > 1 &&
           range->waste * 100 > (uint64_t)range->mapped_blocks * TOLERATED_PERCENT;
}

bool range_is_worth_rewriting(const struct judge *judge)
{
    return range_is_disordered(judge) && (judge->work->seek_blocks >= MECHANICAL_SEEK_BLOCKS ||
                                          judge->range.breaks >= judge->range.own_blocks / 2);
}

/* The last segment is not settled yet, since the volume's next range likely goes on there. */
void judge_end_range(struct judge *judge)
{
    struct range *range = &judge->range;
    for (size_t i = 0; !range_is_disordered(judge) && i < judge->settling_count; i++) {
        if (judge->settling[i] + 1 != judge->last_settling)
            settle_last(judge);
        judge->last_settling = judge->settling[i] + 1;
    }
    judge->settling_count = 0;
    judge->last_volume_id = range->volume_id;
    memset(range->addresses, 0, judge->next * sizeof(*range->addresses));
    range->volume_id = range->waste = 0;
    range->own_blocks = range->mapped_blocks = range->breaks = 0;
    judge->next = 0;
    judge->run = 0;
}

int judge_leaves(const struct judge *judge, const struct map_walk *walk,
                 const struct walk_place *place, uint64_t *waste)
{
    const struct map_entry *entry = place->path.slots[place->level].entry;
    struct page *parent;
    *waste = 0;
    if (place->level != 2 || !entry->address || map_walk_has_met(walk, entry->address))
        return 0;
    int result = map_get_node(&place->volume, entry->address, &parent);
    if (result)
        return result == OP_BLOCKED ? result : 0;
    uint64_t sum = 0;
    for (uint64_t i = 0, expected = 0; i < NODE_ENTRIES; i++) {
        uint64_t address = parent->payload.entries[i].address;
        if (!address || map_walk_has_met(walk, address))
            continue;
        sum += expected ? jump_cost(judge->work, expected, address) : 0;
        expected = address + 1;
    }
    if (sum > TOLERATED_LEAF_SEEKS * judge->work->seek_blocks +
                  entry->mapped_blocks * TOLERATED_PERCENT_FOR_LEAVES / 100 &&
        judge->work->seek_blocks >= MECHANICAL_SEEK_BLOCKS)
        *waste = sum;
    return 0;
}
