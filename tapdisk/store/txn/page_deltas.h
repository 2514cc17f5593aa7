/*
 * Dirty pages that keep only their changed words. A random write changes a few words in each of
 * several pages, so that many more pages can wait for a checkpoint in this form.
 */
#pragma once

#include "tapdisk/store/txn/page.h"

/* What a delta weighs: this, with the heap's overhead, and each run of words. */
#define DELTA_BASE_BYTES 80
#define DELTA_RUN_BYTES(words) (sizeof(uint32_t) * (1 + (words)))
#define DELTA_MAX_BYTES 2048

struct page_delta;

struct page_deltas {
    struct page_delta **buckets;
    unsigned bucket_bits;
    uint64_t bytes;
};

void page_deltas_init(struct page_deltas *deltas, uint64_t memory);
void page_deltas_destroy(struct page_deltas *deltas);

/* Returns NULL if there is none. What these return is good until that delta next changes. */
struct dirt *page_deltas_find(const struct page_deltas *deltas, uint64_t address);

/* The new delta is empty, and on no list. */
struct dirt *page_deltas_add(struct page_deltas *deltas, uint64_t address);
void page_deltas_append(struct page_deltas *deltas, struct dirt *dirt, size_t first_word,
                        size_t word_count, const void *words);

/* Each of the two takes the other's place in the list of dirty pages. */
struct dirt *page_deltas_take_from(struct page_deltas *deltas, struct page *page);
void page_deltas_give_to(struct page_deltas *deltas, struct dirt *dirt, struct page *page);
