/* A page of metadata in memory. Other layers use its address, its twin and its payload. */
#pragma once

#include "tapdisk/store/format/format.h"

struct page_load;

struct page {
    uint64_t address;
    struct page *next_in_bucket;
    struct list link; /* on `clean` or `dirty`, or neither */
    struct list waiters;
    struct page_load *load;
    struct page *twin;     /* receives every change to this page */
    uint64_t *known_words; /* a bitmap, while only those are */
    uint64_t dirtied_at;   /* the journal position of its oldest patch that is not at home */
    uint64_t failed_at;
    uint32_t slab;
    int error; /* of the last load; -EBADMSG if it was read, and is damaged or outdated */
    bool is_outdated;
    bool complete;
    bool dirty;
    bool being_written;
    bool pinned;

    /* See witness.h. */
    bool is_witnessed; /* since it was last clean */
    struct dirty_spell last_spell;

    /* For the layer that owns the page. It is freed when the page leaves memory. */
    void *memo;

    /* Words that this operation changed and has yet to journal. */
    struct list pending_link;
    uint32_t pending_start;
    uint32_t pending_end;

    union payload payload;
};
