/*
 * Keeps a round's moves on the disk while the maps are being changed. Without it, a crash would
 * leave some sharers of a block with the old copy and some with the new, for good. It lies in free
 * blocks, as a chain, and the root page says where it starts.
 */
#pragma once

#include "tapdisk/store/mover/work.h"

struct move_log {
    struct work *work;
    uint64_t round; /* random, so that no block of an earlier log passes for one of this */
    uint64_t *addresses;
    uint32_t page_count;
    uint32_t next_page;
    uint32_t next_move;
    uint32_t saved_moves;
    struct metadata_block *pages;
    struct request write;
};

/* An operation: finds room for a log of all the moves. */
MUST_CHECK int move_log_place(struct move_log *log, struct work *work);

/* Writes those that have a copy. */
void move_log_save_step(struct move_log *log);

/* Atomic updates. The log and the copies must be durable before the first. */
MUST_CHECK int move_log_record(const struct move_log *log);
MUST_CHECK int move_log_forget(void *work);

void move_log_destroy(struct move_log *log);

/*
 * For a start, before anything is allocated: fills the moves from the recorded log, and withholds
 * their segments. It runs the loop. Returns false if there is no log that can be trusted.
 */
bool move_log_load(struct work *work);
