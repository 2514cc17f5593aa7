/*
 * The bounded cache of metadata pages. Pages are changed in place (patches.h) and return to their
 * home addresses by checkpoints (checkpoint.h). A page is:
 *
 *   absent -> loading -> clean <-> dirty -> being written -> clean -> evicted
 *                ^                   |
 *                '----- a delta <----'  evicted while dirty
 *
 * A delta has only the changed words (page_deltas.h), and the rest is read when next needed. That
 * is also how recovery leaves pages, for it reads none. A page with too many changes for a delta is
 * bulky, and stays in memory until it has gone home.
 */
#pragma once

#include "tapdisk/store/txn/page_deltas.h"
#include "tapdisk/store/txn/page_slabs.h"

#define BULKY_WEIGHT sizeof(struct page)

struct txn;

struct pager {
    struct page_slabs slabs;
    struct page **buckets;
    unsigned bucket_bits;
    struct page_deltas deltas;

    /* These count pages. */
    uint64_t capacity;
    uint64_t lent;
    uint64_t delta_room; /* what the deltas have needed lately, which the heap may still hold */
    uint64_t count;      /* of those that are not pinned */
    uint64_t bulky_count;
    struct list evictable; /* least recently used first */

    struct list dirty; /* of struct dirt, by `since` */
    uint64_t dirty_count;
    uint64_t dirty_weight;
    uint64_t dirty_limit; /* of that weight */
    bool avoids_deltas;   /* a page that is changed now is bulky at once */

    /* Of the dirty pages that were dropped since a checkpoint began: the least `since`, and when.
     */
    uint64_t dropped_since;
    uint64_t dropped_until;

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

/* Returns the page in whatever state it is, or NULL if it is absent or a delta. */
struct page *pager_find(const struct txn *txn, uint64_t address);

/* Returns NULL if the page is not dirty, in either form. */
const struct dirt *pager_find_dirt(const struct txn *txn, uint64_t address);

/* Keeps a complete page in memory until the pool is closed. */
void pager_pin(struct txn *txn, struct page *page);

/* Forgets the pages that a pool has lost by shrinking. None of them is dirty. */
void pager_forget_from(struct txn *txn, uint64_t end_address);

/* Evicts down to the capacity. Not during an operation. */
void pager_trim(struct txn *txn);

/* The rest journal nothing: they serve the other files of this folder. */

/* A delta becomes a page again, which is incomplete unless it started as zeroes. */
struct page *pager_find_or_add(struct txn *txn, uint64_t address);
void pager_complete(struct txn *txn, struct page *page, const union payload *home);
void pager_blank_unknown_words(struct txn *txn, struct page *page);
void pager_readdress(struct txn *txn, struct page *page, uint64_t address);
void pager_remove(struct txn *txn, struct page *page);

/* Puts the page last in line for eviction, if nothing holds it. */
void pager_requeue(struct pager *pager, struct page *page);

/* `position` is that of the commit which holds the change. */
void pager_mark_dirty(struct txn *txn, struct page *page, uint64_t position);
void pager_zero(struct txn *txn, struct page *page, uint64_t position);
void pager_write_words(struct txn *txn, uint64_t address, size_t first, size_t count,
                       const void *words, uint64_t position);

/* Says which words of a dirty page have changed. */
void pager_note_words(struct txn *txn, struct page *page, size_t first, size_t count);

/* For a complete page whose home block is no good. */
void pager_mark_restored(struct txn *txn, struct page *page);
void pager_mark_clean(struct txn *txn, struct page *page);

/* Keeps the page in memory for a checkpoint. */
struct page *pager_begin_writing(struct txn *txn, uint64_t address);
void pager_end_writing(struct txn *txn, struct page *page);
