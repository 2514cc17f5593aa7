/* For the scrub's files alone. */
#pragma once

#include "tapdisk/store/jobs/scrub.h"
#include "tapdisk/store/jobs/scrub_sums.h"
#include "tapdisk/store/map/walk.h"

/* A set of numbers in fixed memory. It may hold more than was added, which only costs time. */
struct number_set {
    uint64_t *words; /* NULL while it is empty */
};

void number_set_add(struct number_set *set, uint64_t first, uint64_t count);
bool number_set_has(const struct number_set *set, uint64_t number);

/* The least that is not below `number`, or UINT64_MAX. */
uint64_t number_set_next(const struct number_set *set, uint64_t number);

struct page_audit {
    uint64_t segment; /* whose nodes are next */
    uint32_t index;
    uint64_t counted_end; /* the segments before it have had their own pages read */
    struct page_fetch fetch;
    bool *were_absent;
    size_t confirmed;
};

struct data_sweep {
    uint64_t end; /* of the addresses that were in use at the start */
    uint64_t lent_bytes;
    struct block_sums sums;
    struct map_walk walk;
    uint64_t position; /* where the last read ended */
    uint64_t read_blocks;
};

struct loss_search {
    struct catalog_entry *volume;
    uint64_t next;
    uint64_t read_block;    /* the last that was read */
    uint64_t read_hash;     /* of its entry, or 0 if it was bad */
    struct hints sound;     /* entries that have been read */
    struct lost_range lost; /* still growing */
};

struct scrubber {
    struct jobs *jobs;
    struct background_job job;
    struct pool_scrub *scrub;
    void (*step)(struct scrubber *scrubber);
    struct metadata_op op;
    struct task committed;
    struct timer watch;
    struct request request;
    void *buffer;
    int result;

    struct page_audit audit;
    struct data_sweep sweep;
    struct loss_search search;
    struct number_set suspect_groups; /* of the sums */
    struct number_set suspect_leaves; /* by their place, in whichever volume */
};

#define SCRUB_SPAN_BLOCKS 256

/* Ends a turn. The next is `step`, unless the scrub is cancelled. */
void scrub_continue(struct scrubber *scrubber, void (*step)(struct scrubber *scrubber));

/* The phases, in order. Each ends by continuing with the next. */
void scrub_pages(struct scrubber *scrubber);
void scrub_data(struct scrubber *scrubber);
void scrub_losses(struct scrubber *scrubber);
void scrub_record(struct scrubber *scrubber);

/* They free what a phase has taken, between its steps, or if it never began. */
void scrub_data_end(struct scrubber *scrubber);
void scrub_losses_end(struct scrubber *scrubber);
