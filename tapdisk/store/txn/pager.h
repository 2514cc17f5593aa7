/*
 * The bounded cache of metadata pages. Pages are changed in place (patches.h) and return to their
 * home addresses by checkpoints (checkpoint.h). A page is:
 *
 *   absent -> loading -> clean <-> dirty -> being written -> clean -> evicted
 *
 * Recovery reads no pages. It leaves dirty ones of which only the patched words are known, and the
 * rest is read when first needed.
 */
#pragma once

#include "tapdisk/store/txn/page.h"
#include "tapdisk/store/txn/page_slabs.h"

struct txn;

struct pager {
    struct page_slabs slabs;
    struct page **buckets;
    unsigned bucket_bits;
    uint64_t capacity;
    uint64_t lent;     /* of the capacity */
    uint64_t count;    /* of pages that are not pinned */
    struct list clean; /* least recently used first */
    struct list dirty; /* by `dirtied_at` */
    uint64_t dirty_count;
    uint64_t dirty_limit;
    uint64_t dirty_grace; /* allowed above the limit, until checkpoints have worked off a replay */
    uint64_t dropped_since; /* the least `dirtied_at` of those dropped since a checkpoint began */

    bool takes_outdated;

    uint64_t loads;
    uint64_t checks; /* of pages that have been read */
    uint64_t load_limit;
    struct list load_waiters;

    struct list pending;
    uint64_t pending_bytes; /* at most this much will be journalled for them */
};

void pager_init(struct txn *txn, uint64_t memory);
void pager_destroy(struct txn *txn);

/* Returns the page in whatever state it is, or NULL. */
struct page *pager_find(const struct txn *txn, uint64_t address);

/* Keeps a complete page in memory until the pool is closed. */
void pager_pin(struct txn *txn, struct page *page);

/* Forgets the pages that a pool has lost by shrinking. None of them is dirty. */
void pager_forget_from(struct txn *txn, uint64_t end_address);

/* Evicts down to the capacity. Not during an operation. */
void pager_trim(struct txn *txn);

/* These journal nothing: they serve patches.c and checkpointer.c. */
struct page *pager_find_or_add(struct txn *txn, uint64_t address);
void pager_zero(struct txn *txn, struct page *page);
void pager_blank_unknown_words(struct txn *txn, struct page *page);
void pager_complete(struct txn *txn, struct page *page, const union payload *home);
void pager_requeue(struct pager *pager, struct page *page);
void pager_readdress(struct txn *txn, struct page *page, uint64_t address);
void pager_mark_restored(struct txn *txn, struct page *page); /* its home block is no good */
void pager_remove(struct txn *txn, struct page *page);
void pager_mark_dirty(struct txn *txn, struct page *page, uint64_t position);
void pager_mark_clean(struct txn *txn, struct page *page);
void pager_end_writing(struct txn *txn, struct page *page);
