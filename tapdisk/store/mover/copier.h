/*
 * Copies the blocks of the moves, group by group, and within a group in the order of the moves. It
 * takes a slice at a time: finds room, reads in physical order, writes, and copies the
 * fingerprints. The copies stay free blocks, so nothing depends on them yet.
 */
#pragma once

#include "tapdisk/store/io/scattered_read.h"
#include "tapdisk/store/mover/work.h"

enum copier_state {
    COPIER_CHOOSING,
    COPIER_PLACING,
    COPIER_READING,
    COPIER_PAUSED, /* between two spans of the read */
    COPIER_WRITING,
    COPIER_FETCHING,
    COPIER_FINGERPRINTING,
};

struct sliced_move {
    struct block_move *move;
    uint64_t to;
    int failure;
};

struct copier {
    struct work *work;
    enum allocation purpose;
    uint64_t *group_ends;
    size_t group_count;
    bool is_cut_short; /* set it to end early */
    uint32_t copied_blocks;
    uint32_t done_blocks; /* bad ones too */

    enum copier_state state;
    size_t group;
    uint32_t next_move;
    struct sliced_move *slice;
    struct wanted_block *wanted;
    uint8_t *data;
    uint32_t count;
    uint32_t next; /* of the slice, in the present state */
    uint32_t fetched_end;
    struct scattered_read read;
    struct request write;
};

/* Takes over `group_ends`. */
void copier_begin(struct copier *copier, struct work *work, enum allocation purpose,
                  uint64_t *group_ends, size_t group_count);
void copier_step(struct copier *copier);

/* Not while it is paused: cut it short and let it step first. */
void copier_destroy(struct copier *copier);

/* From 0 to 1. */
double copier_progress(const struct copier *copier);
