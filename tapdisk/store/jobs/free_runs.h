/*
 * Finds the runs of free blocks that are worth a discard. A free block's word keeps the mark of the
 * commit that freed it, in every release, and is cleared once the block has been discarded. So the
 * disk itself says what is left to do after a restart, and no run is discarded twice for nothing.
 *
 * A position counts the blocks of all segments. Within a group, positions adjoin on the device.
 */
#pragma once

#include "tapdisk/store/jobs/fetch_list.h"
#include "tapdisk/store/jobs/ripening.h"

struct free_run {
    uint64_t start; /* positions */
    uint64_t end;
    uint64_t marked_blocks; /* when it was found */
    uint64_t cleared_blocks;
};

struct run_search {
    struct jobs *jobs;
    struct ripening *ripening;
    uint64_t least_blocks;    /* of marked ones in a run */
    uint64_t next;            /* a position */
    uint64_t fetched_until;   /* a segment */
    struct fetch_list wanted; /* fetch these before the next step */
};

bool run_search_is_over(const struct run_search *search);

/*
 * Part of an operation. Looks a little further, and leaves `run` empty unless it finds one. New
 * data is then kept out of the run until allocator_end_discard().
 */
MUST_CHECK int run_search_step(struct run_search *search, uint64_t most_segments,
                               struct free_run *run);

uint64_t free_run_address(const struct jobs *jobs, const struct free_run *run);

/* Atomic updates that clear the run's marks, and use it up. */
MUST_CHECK int free_run_note_discarded(struct jobs *jobs, struct free_run *run);
