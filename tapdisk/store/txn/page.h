/* A page of metadata in memory. Other layers use its address, its twin and its payload. */
#pragma once

#include "tapdisk/store/format/format.h"

struct page_load;

/* What is known of a dirty page, whether it is whole or a delta (page_deltas.h). */
struct dirt {
    struct list link; /* on the pager's `dirty` */
    uint64_t address;
    uint64_t since;     /* the journal position of its oldest patch that is not at home */
    uint64_t until;     /* and of its newest */
    uint16_t weight;    /* the memory that it needs at least, in bytes */
    bool starts_zeroed; /* so its home block does not matter */
    bool is_witnessed;  /* see witness.h */
};

struct page {
    uint64_t address;
    struct page *next_in_bucket;
    struct list link; /* on the pager's `evictable`, unless something holds it */
    struct list waiters;
    struct page_load *load;
    struct page *twin; /* receives every change to this page */
    uint64_t failed_at;
    uint32_t slab;
    int error; /* of the last load; -EBADMSG if it was read, and is damaged or outdated */
    bool is_outdated;
    bool complete; /* or else only the changed words are known */
    bool dirty;
    bool was_used; /* while dirty, since it was last passed over for eviction */
    bool being_written;
    bool is_for_checkpoint; /* which alone has needed it since it was read */
    bool pinned;

    /* Zeroed while it is clean. */
    struct dirt dirt;
    uint64_t changed_words[(PAYLOAD_WORDS + 63) / 64];

    struct dirty_spell last_spell; /* see witness.h */

    /* For the layer that owns the page. It is freed when the page leaves memory. */
    void *memo;

    /* Words that this operation changed and has yet to journal. */
    struct list pending_link;
    uint32_t pending_start;
    uint32_t pending_end;

    union payload payload;
};

static inline bool page_word_is_changed(const struct page *page, size_t word)
{
    return page->changed_words[word / 64] >> (word % 64) & 1;
}

/* Returns whether any of them was unchanged until now. */
static inline bool page_mark_words(struct page *page, size_t first, size_t count)
{
    uint64_t fresh = 0;
    while (count > 0) {
        size_t bits = min_u64(count, 64 - first % 64);
        uint64_t mask = UINT64_MAX >> (64 - bits) << (first % 64);
        fresh |= mask & ~page->changed_words[first / 64];
        page->changed_words[first / 64] |= mask;
        first += bits;
        count -= bits;
    }
    return fresh != 0;
}

static inline size_t page_bucket(uint64_t address, unsigned bucket_bits)
{
    return address * UINT64_C(0x9e3779b97f4a7c15) >> (64 - bucket_bits);
}
