/*
 * Prepares the next few thousand leaves of a deleted volume, so that releasing them reads nothing:
 *
 *   SURVEYING --the nodes are here--> MARKING --> CHOOSING --the last window--> READY
 *                                        ^          |  ^
 *                                        '----------|--'------.
 *                                                   '--> RELEASING
 *
 * The survey asks for the nodes and their counts, a level at a time, and passes over what is
 * shared. Marking finds the segments that the other leaves name. If their count pages are more than
 * fit in memory, they are taken in windows, in physical order, and each window's blocks are
 * released from every leaf. The batch so reads each count page once, however scattered the volume
 * is.
 *
 * All of that only saves time. The map may change between two steps, and a page may fail or be
 * evicted; map_clear_some() afterwards deals with whatever it finds.
 */
#pragma once

#include "tapdisk/store/jobs/fetch_list.h"

enum reap_phase {
    REAP_SURVEYING,
    REAP_MARKING,
    REAP_CHOOSING,
    REAP_RELEASING,
    REAP_READY,
};

/* It starts zeroed. */
struct reap_batch {
    struct volume_map *map;
    uint64_t first; /* blocks of the volume */
    uint64_t end;
    enum reap_phase phase;
    struct fetch_list wanted; /* fetch these before the next step */

    size_t most_pages; /* of leaves, and again of a window */
    unsigned surveys;
    uint64_t *leaves; /* the first block of each that this volume has alone */
    size_t leaf_count;
    size_t next_leaf;
    uint64_t next_block;

    uint64_t *marks; /* a bit for each segment from `marks_start` */
    uint64_t marks_start;
    uint64_t first_unmarked; /* the least segment that is named beyond the marks */
    uint64_t window_start;   /* segments */
    uint64_t window_end;
};

void reap_batch_start(struct reap_batch *batch, struct volume_map *map, uint64_t first);
void reap_batch_destroy(struct reap_batch *batch);

/* Part of an operation. It never fails. */
MUST_CHECK int reap_batch_step(struct reap_batch *batch);
