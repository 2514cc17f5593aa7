/* Copies of pages' home blocks on a faster device, which the pager reads in place of the disk. */
#pragma once

#include "tapdisk/store/format/format.h"

struct txn;

struct page_copy_read {
    uint64_t address;
    struct metadata_block *block;              /* from allocate_io_buffer() */
    void (*done)(struct page_copy_read *read); /* never from inside the call */
    bool found;                                /* or else the home block is read */
};

/*
 * A copy that is found is sound, and is the block that was last noted for its address. A page that
 * goes home unchanged is not noted, so the home block may name a later checkpoint than the copy.
 */
struct page_copies {
    bool (*has)(void *context, uint64_t address);

    /* Returns false if there is no copy. `done` will not run then. */
    bool (*read)(void *context, struct page_copy_read *read);

    /* A block from the disk that is sound and current. It `is_demanded` unless a fetch read it. */
    void (*note_read)(void *context, const struct metadata_block *block, bool is_demanded);

    /* A block that is durable at its home. It may be of KIND_LOST. */
    void (*note_written)(void *context, const struct metadata_block *block);
    void (*forget)(void *context, uint64_t address);
    void *context;
};

/* At any time after recovery. NULL stands for none. */
void txn_use_copies(struct txn *txn, const struct page_copies *copies);

/* Whether the summary is needed to read some map node or catalog page. */
bool summary_has_witness(const struct txn *txn, const union payload *summary);
