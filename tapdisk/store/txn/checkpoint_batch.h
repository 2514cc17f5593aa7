/*
 * The pages of one checkpoint. A batch starts from the page that has been dirty for longest, and
 * takes the stretch of the disk around it: other dirty pages, and the clean ones between them where
 * that costs less than a seek. It goes on with the next oldest while there is room.
 *
 * So the disk is swept stretch by stretch, each once in as many changes as the journal holds, and
 * the stretch that keeps the journal from being reused always comes first.
 */
#pragma once

#include "tapdisk/store/txn/txn.h"

struct checkpoint_batch {
    uint64_t *addresses; /* of pages that are `being_written`; sorted once all are chosen */
    uint64_t count;
    uint64_t most_pages;
    uint64_t seeks;
    uint64_t most_seeks;
    int64_t saving; /* by deltas, in the bytes that the disk could move meanwhile */
    int verdict;    /* of recent batches; deltas are avoided while it is negative */
    struct metadata_op op;
    struct page_fetch fetch;

    /* Once it is copied. */
    struct metadata_block *blocks; /* has room for one at least */
    bool *was_bulky;
    bool *was_dirty;
    uint64_t cleaned; /* of its pages, those that were dirty */
    uint64_t cleaned_weight;
    uint64_t changed_until;
    uint64_t cost; /* in the bytes that the disk could move meanwhile */
};

/* Chooses the pages and completes them. Ends in checkpoint_note_gathered(). */
void checkpoint_batch_gather(struct txn *txn);

/* The pages are clean then, but stay in memory until they are released. */
void checkpoint_batch_copy(struct txn *txn);

/* Once the copies are durable at home. */
void checkpoint_batch_release(struct txn *txn);
void checkpoint_batch_free(struct txn *txn);
