/*
 * What the mover needs of the allocator. It withholds the segments that it copies from and to, so
 * no block there gets new contents until it has finished, even if that block is or becomes free.
 */
#pragma once

#include "tapdisk/store/space/space.h"

struct space_mover {
    /* Guests have allocated as many blocks as the alarm was set to. */
    void (*alarm)(struct space_mover *mover);

    /* An allocation waits for segments that are withheld. */
    void (*starved)(struct space_mover *mover);

    /* Where a block of a withheld segment has been copied to, or 0. */
    uint64_t (*forward)(struct space_mover *mover, uint64_t address);
};

void space_set_mover(struct space *space, struct space_mover *mover);

/* Returns false for a segment that is being filled. */
bool space_withhold(struct space *space, uint64_t segment);

/* Withholds the block's segment too, and fails only if the filling has yet to pass the block. */
bool space_withhold_block(struct space *space, struct segment_offset place);
bool space_is_withheld(const struct space *space, uint64_t segment);
void space_release_withheld(struct space *space);

/* Has the allocator leave the segments that it is filling, so that they can be withheld. */
void allocator_close_segments(struct space *space);
bool allocator_is_filling(const struct space *space, uint64_t segment);

struct block_run {
    uint64_t address;
    uint32_t count;
};

/*
 * An atomic update. Finds up to `most` free blocks in a row and withholds their segment. They stay
 * free until they are claimed, but are not found again before space_release_withheld().
 */
MUST_CHECK int allocator_next_run(struct space *space, enum allocation purpose, uint32_t most,
                                  struct block_run *run);

/* Parts of an admitted update. The first gives a free block the use and count of a page. */
void space_move_page(struct space *space, const struct block_ref *from, const struct block_ref *to);
void space_move_reference(struct space *space, const struct block_ref *from,
                          const struct block_ref *to);

/* The blocks of data that guests have allocated since the pool was opened. */
uint64_t space_allocated_blocks(const struct space *space);

/* These count like that. The alarm rings once. At the limit, new data waits for a higher one. */
#define NO_ALLOCATION_LIMIT UINT64_MAX
void space_set_alarm(struct space *space, uint64_t allocated_blocks);
void space_set_limit(struct space *space, uint64_t allocated_blocks);

/* For a shrink: nothing is put into that segment or a later one, and the capacity ends there. */
#define NO_SPACE_END UINT64_MAX
void space_set_end(struct space *space, uint64_t segment);
bool space_is_discarding_past_end(const struct space *space);
uint64_t space_segments(const struct space *space);
uint64_t space_capacity_of(uint64_t segments);
