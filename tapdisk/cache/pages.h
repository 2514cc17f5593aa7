/* Keeps the bytes of hot pages where the directory says: in read chunks or in the RAM buffer. */
#pragma once

#include "policy/cache/cache_directory.h"
#include "tapdisk/cache/ssd.h"

struct pages {
    struct ssd *ssd;
    struct directory *directory;
    char *buffer;
    struct list salvages;

    /* Rewrites the summaries that name moved blocks by their old addresses. */
    struct timer revision;
    uint32_t next_to_revise;
    bool has_new_moves; /* since the revision last began at the first chunk */
};

void pages_start(struct pages *pages, struct ssd *ssd, const struct cache_settings *settings);

/* Runs the loop until every chunk has a true summary, so that the next start finds its pages. */
void pages_stop(struct pages *pages);
void pages_abandon(struct pages *pages);
void pages_release(struct pages *pages);

/* Counts an access whose verified bytes are at hand, and stores them if they are wanted. */
void pages_access(struct pages *pages, struct page_access access, const void *data);

/* Gives a page a new key. Returns whether anything was known of it. */
bool pages_rename(struct pages *pages, uint64_t key, uint64_t new_key);

/* The slot's bytes if they are in RAM. Otherwise they are on the SSD at pages_place(). */
const void *pages_in_memory(const struct pages *pages, uint32_t slot);
struct record_place pages_place(const struct pages *pages, uint32_t slot);
