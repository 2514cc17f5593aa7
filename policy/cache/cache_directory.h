/*
 * Decides which pages the SSD cache holds, and where. The caller moves the data.
 *
 * A page has a slot, either in a chunk of the SSD or in a small RAM buffer. A page that is missed
 * enters the buffer, whose least recent page leaves for the ghost queue. A page from either that
 * is used again is admitted to the SSD if its BRI priority is well above the bar, which is
 * the typical priority of the pages evicted lately. Admitted pages fill their guest's chunk in
 * order. When no chunk is free, the cheapest of a sample is evicted, and its pages that are above
 * the bar survive to be appended again.
 *
 * A chunk is free, open (being filled), sealed, lent to the caller for writes, or claimed for
 * metadata.
 */
#pragma once

#include "policy/cache/page_table.h"
#include "policy/cache/streams.h"

#define NO_CHUNK UINT32_MAX
#define DIRECTORY_MAX_SLOTS (UINT32_MAX / 2)

struct directory;

struct survivor {
    uint64_t key;
    struct bri_history history;
    uint32_t page; /* where in the evicted chunk it was */
};

/* Slot `chunk * chunk_slots + page` is on the SSD. The buffer's slots follow the last chunk's. */
struct directory_setup {
    struct cache_settings settings;
    uint32_t chunk_count;
    uint32_t chunk_slots;

    /*
     * A chunk is about to be reused, and these of its pages, in order, are worth keeping. Copy them
     * and pass each to directory_restore(), but not from inside this call.
     */
    void (*save)(void *context, uint32_t chunk, const struct survivor *survivors, uint32_t count);
    void *context;
};

/* Every chunk starts lent: return it or load it. */
struct directory *directory_new(const struct directory_setup *setup);
void directory_free(struct directory *directory);

/* Seals a lent chunk that holds these pages already; NO_KEY marks an empty slot. */
void directory_load_chunk(struct directory *directory, uint32_t chunk, const uint64_t *keys);
void directory_return_chunk(struct directory *directory, uint32_t chunk);

/* A free chunk, or an evicted one while read chunks exceed their share, or NO_CHUNK. */
uint32_t directory_lend_chunk(struct directory *directory);

/* A free chunk, an evicted one, or NO_CHUNK. It counts as a read chunk; its entries are the
 * caller's. */
uint32_t directory_claim_chunk(struct directory *directory);
void directory_release_chunk(struct directory *directory, uint32_t chunk);
struct page_table *directory_table(struct directory *directory);

/* Seals and returns any open chunk, or NO_CHUNK. */
uint32_t directory_seal_open_chunk(struct directory *directory);

/* How many guests can have chunks of their own to fill. More than that share them. */
uint32_t directory_lane_count(const struct directory *directory);
uint32_t directory_buffer_slots(const struct directory *directory);
uint32_t directory_ssd_pages(const struct directory *directory);

/* The work that evictions have taken: how often a chunk's pages were weighed. */
uint64_t directory_chunks_ranked(const struct directory *directory);

/* At least FIRST_DATA_KEY. */
uint64_t directory_key(uint64_t address, uint64_t checksum);
uint64_t directory_key_at(const struct directory *directory, uint32_t slot);

/* The page's slot, or NO_SLOT. It does not count as an access. */
uint32_t directory_find(const struct directory *directory, uint64_t key);
void directory_forget(struct directory *directory, uint32_t slot);

/* Makes the key a stranger again, as if its page had been given another. */
void directory_outdate(struct directory *directory, uint64_t key);

/* Gives a page, or the memory of one, a new key. Returns whether there was either. */
bool directory_rename(struct directory *directory, uint64_t key, uint64_t new_key);

/* The first sealed chunk from `first` on whose keys were renamed since it was last named, if any.
 */
uint32_t directory_take_renamed_chunk(struct directory *directory, uint32_t first);

struct page_access {
    uint64_t key;
    uint32_t guest;
    enum access_pattern pattern;
    bool ssd_is_busy; /* so nothing may be admitted now */
};

/* Counts a hit or a miss. Both return the new slot in which to put the page, or NO_SLOT. */
uint32_t directory_access(struct directory *directory, const struct page_access *access);
uint32_t directory_restore(struct directory *directory, const struct survivor *survivor);
