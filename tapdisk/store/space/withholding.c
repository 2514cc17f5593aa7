/* The segments that the allocator must leave alone, and the limit on guests' new data. */
#include "tapdisk/store/space/withholding.h"

#include "common/bitmap.h"
#include "common/memory.h"
#include "tapdisk/store/space/space_state.h"

#include <stdlib.h>

void space_set_mover(struct space *space, struct space_mover *mover)
{
    space->withholding.mover = mover;
}

bool space_is_withheld(const struct space *space, uint64_t segment)
{
    const struct withholding *withholding = &space->withholding;
    return segment < withholding->bits && bitmap_get(withholding->segments, segment);
}

void withholding_add(struct space *space, uint64_t segment)
{
    struct withholding *withholding = &space->withholding;
    size_t words = bitmap_words(withholding->bits);
    if (segment >= withholding->bits) {
        withholding->bits = space->backing->layout.segment_count;
        withholding->segments =
            reallocate(withholding->segments, bitmap_words(withholding->bits), sizeof(uint64_t));
        for (; words < bitmap_words(withholding->bits); words++)
            withholding->segments[words] = 0;
    }
    bitmap_set(withholding->segments, segment);
}

bool space_withhold(struct space *space, uint64_t segment)
{
    if (allocator_is_filling(space, segment))
        return false;
    withholding_add(space, segment);
    return true;
}

bool space_withhold_block(struct space *space, struct segment_offset place)
{
    const struct cursor *cursors = space->allocator.cursors;
    for (size_t i = 0; i < CURSORS; i++)
        if (cursors[i].active && cursors[i].next.segment == place.segment &&
            cursors[i].next.index <= place.index)
            return false;
    withholding_add(space, place.segment);
    return true;
}

void space_release_withheld(struct space *space)
{
    struct withholding *withholding = &space->withholding;
    for (uint64_t word = 0; word < bitmap_words(withholding->bits); word++)
        if (withholding->segments[word])
            allocator_reconsider(space, (struct segment_range){word * 64, 64});
    free(withholding->segments);
    withholding->segments = NULL;
    withholding->bits = 0;
    withholding->uses_copies = false;
}

uint64_t space_forward(struct space *space, uint64_t address)
{
    struct withholding *withholding = &space->withholding;
    struct segment_offset place;
    if (!withholding->bits || !find_segment_offset(&space->backing->layout, address, &place) ||
        !space_is_withheld(space, place.segment))
        return 0;
    return withholding->mover->forward(withholding->mover, address);
}

bool allocator_begin_discard(struct space *space, uint64_t first_segment, uint64_t count)
{
    for (uint64_t segment = first_segment; segment < first_segment + count; segment++)
        if (allocator_is_filling(space, segment) || space_is_withheld(space, segment) ||
            segment >= space_segments(space))
            return false;
    space->withholding.discarding = (struct segment_range){first_segment, count};
    return true;
}

void allocator_end_discard(struct space *space)
{
    allocator_reconsider(space, space->withholding.discarding);
    space->withholding.discarding.count = 0;
}

bool withholding_covers(const struct space *space, uint64_t segment)
{
    const struct withholding *withholding = &space->withholding;
    return segment >= withholding->end || space_is_withheld(space, segment) ||
           segment - withholding->discarding.first < withholding->discarding.count;
}

int withholding_wait(struct space *space)
{
    struct withholding *withholding = &space->withholding;
    if (withholding->bits)
        withholding->mover->starved(withholding->mover);
    return withholding->bits || withholding->discarding.count ? op_wait_for_space(space->txn) : 0;
}

uint64_t space_allocated_blocks(const struct space *space)
{
    return space->withholding.allocated;
}

void space_set_alarm(struct space *space, uint64_t allocated_blocks)
{
    space->withholding.alarm = allocated_blocks;
}

void space_set_limit(struct space *space, uint64_t allocated_blocks)
{
    struct withholding *withholding = &space->withholding;
    if (withholding->allocated >= withholding->limit && allocated_blocks > withholding->limit)
        op_wake_blocked(space->txn);
    withholding->limit = allocated_blocks;
}

void withholding_ring_alarm(struct space *space)
{
    struct withholding *withholding = &space->withholding;
    withholding->alarm = NO_ALLOCATION_LIMIT;
    withholding->mover->alarm(withholding->mover);
}

void space_set_end(struct space *space, uint64_t segment)
{
    space->withholding.end = segment;
    allocator_close_segments(space);
    allocator_reconsider(space, (struct segment_range){0, space->backing->layout.segment_count});
}

uint64_t space_segments(const struct space *space)
{
    return min_u64(space->backing->layout.segment_count, space->withholding.end);
}

bool space_is_discarding_past_end(const struct space *space)
{
    const struct segment_range *range = &space->withholding.discarding;
    return range->count > 0 && range->first + range->count > space->withholding.end;
}
