/* What each block of the segments is used for, and by how many map entries. */
#pragma once

#include "tapdisk/store/txn/txn.h"

struct space;

/* `txn` has its root page. */
struct space *space_new(struct backing *backing, struct txn *txn);
void space_free(struct space *space);

/* Call it whenever the number of segments has changed. */
void allocator_resize(struct space *space);

/* A block's word in its count page. Valid until the operation returns. */
struct block_ref {
    uint64_t address;
    struct segment_offset place;
    struct page *counts;
    struct page *usage;
};

/* These are parts of an operation, and fail if the address is in no segment that has been used. */
MUST_CHECK int space_get(struct space *space, uint64_t address, struct block_ref *block);

/* These also fail unless the block is in use, as a page or as data. */
MUST_CHECK int space_get_page(struct space *space, uint64_t address, struct block_ref *block);
MUST_CHECK int space_get_data(struct space *space, uint64_t address, struct block_ref *block);
void space_prefetch(struct space *space, const struct map_entry *entries, size_t count);

/* For those who go through data in order: the count pages that follow the block's own. */
void space_prefetch_onward(struct space *space, uint64_t address);

enum block_use word_use(uint32_t word);
enum block_use block_use_of(const struct block_ref *block);
uint32_t block_references(const struct block_ref *block);

enum allocation {
    ALLOCATE_DATA,
    ALLOCATE_PAGE,
    ALLOCATE_PAGE_FROM_RESERVE,

    /* The mover's, which fail with -ENOSPC where the others would wait for it. */
    ALLOCATE_MOVED_DATA,
    ALLOCATE_ORDERED_DATA, /* apart from the last, so that nothing comes between its runs */
    ALLOCATE_MOVED_PAGE,
};

/* Part of an admitted update. The block stays free until space_claim(). */
MUST_CHECK int allocator_next(struct space *space, enum allocation purpose,
                              struct block_ref *block);

/* Whether a free block with this word may get new contents: see txn.h's reuse pins. */
bool space_is_reusable(const struct space *space, uint32_t word);

/* One range at a time. Keeps new blocks out of it, or returns false if some are on their way. */
bool allocator_begin_discard(struct space *space, uint64_t first_segment, uint64_t count);
void allocator_end_discard(struct space *space);

/* It is called inside the update that frees a block. */
typedef void free_watcher(void *context, uint64_t segment);
void space_watch_frees(struct space *space, free_watcher *watcher, void *context);

/* Where the mover has put a copy of the block, which may not be in use yet; or 0. */
uint64_t space_forward(struct space *space, uint64_t address);

/* While blocks are being freed, an allocation in a full pool waits for them, and does not fail. */
void space_expect_frees(struct space *space, bool expects);

/* Lets allocations take the reserve too, for writes that were acknowledged already. */
void space_open_reserve(struct space *space, bool is_open);

void space_claim(struct space *space, const struct block_ref *block, enum block_use use);
void space_share(struct space *space, const struct block_ref *block);

/* Frees the block with its last reference, and drops it if it is a page. */
void space_release(struct space *space, const struct block_ref *block);

/* The blocks that data and maps may fill. The rest is kept for discards in a full pool. */
uint64_t space_capacity(const struct space *space);
uint64_t space_available(const struct space *space);
bool space_is_nearly_full(const struct space *space);
