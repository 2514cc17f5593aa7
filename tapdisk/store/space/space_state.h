/* For the files of this folder alone. */
#pragma once

#include "common/hints.h"
#include "tapdisk/store/space/allocator.h"
#include "tapdisk/store/space/damage.h"
#include "tapdisk/store/space/withholding.h"

#define DAMAGE_FILTER_BITS 4096

struct damage {
    bool is_recording;
    uint64_t pending_notes;
    bool notes_contradiction;
    uint64_t filter[DAMAGE_FILTER_BITS / 64]; /* by address: a clear bit means "not listed" */

    /* What a running scrub has found beyond the list. */
    struct hints counted;
    uint64_t counted_blocks;
};

struct withholding {
    struct space_mover *mover;
    uint64_t *segments; /* a bitmap, while any is withheld */
    uint64_t bits;
    bool uses_copies; /* so a block may be counted twice */
    struct segment_range discarding;
    uint64_t end;

    uint64_t allocated;
    uint64_t alarm;
    uint64_t limit;
};

struct space {
    struct backing *backing;
    struct txn *txn;
    struct loop *loop;
    struct root_page *root;

    struct allocator allocator;
    struct withholding withholding;
    struct damage damage;
    free_watcher *on_free;
    void *on_free_context;
    bool expects_frees;
    bool reserve_is_open;
    bool warned_of_space;
};

void withholding_add(struct space *space, uint64_t segment);
bool withholding_covers(const struct space *space, uint64_t segment);
void withholding_ring_alarm(struct space *space);

/* Part of an operation. Blocks it if a job is going to give segments back. */
MUST_CHECK int withholding_wait(struct space *space);

/* Parts of an admitted update. */
void damage_unlist(struct space *space, uint64_t address);
void count_witness_update(struct space *space, const struct block_ref *block);

/* Part of an operation. Fails if the count of a page, or of a free block, is below its copy. */
MUST_CHECK int count_witness_check(struct space *space, const struct block_ref *block);
