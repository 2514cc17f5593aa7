/* Which page each slot of the cache holds, and the slot of each page. */
#pragma once

#include "policy/cache/bri.h"

#define NO_SLOT UINT32_MAX
#define NO_KEY 0

/* The keys below it are those of metadata. */
#define FIRST_DATA_KEY (UINT64_C(1) << 40)

#define ABRIDGED_BITS 24

struct metadata_copy {
    uint32_t checksum[2]; /* in halves, which need no padding */
    bool is_abridged;     /* only the checksum's low ABRIDGED_BITS are known */
    bool was_read;
};

struct page_entry {
    uint64_t key;
    union {
        struct bri_history history;
        struct metadata_copy copy;
    };
    uint32_t next; /* 1 + the next slot of the bucket, so that untouched memory is an empty table */
};

struct page_table {
    struct page_entry *entries; /* by slot */
    uint32_t *buckets;
    uint32_t slot_count;
};

/* Keys must be well mixed. */
void page_table_init(struct page_table *table, uint32_t slot_count);
void page_table_release(struct page_table *table);

uint32_t page_table_find(const struct page_table *table, uint64_t key);

/* The slot must be empty, and the key in no other. */
void page_table_insert(struct page_table *table, uint32_t slot, uint64_t key,
                       struct bri_history history);
void page_table_remove(struct page_table *table, uint32_t slot);
