/*
 * Carries the dedup index across restarts. New entries are appended to a circular log, which a
 * start reads newest first, in the background. Nothing waits for it, and its errors are ignored:
 * a lost entry costs only sharing.
 */
#pragma once

#include "common/error.h"
#include "tapdisk/store/format/format.h"

struct dedup;

struct index_log {
    struct metadata_block *batch;
    uint64_t batch_position;
    uint64_t batch_records;
    struct timer deadline;
    unsigned writes;
    struct list write_waiters;

    struct request read;
    uint64_t unread_end; /* positions from 1 up to this have yet to be read */
    uint64_t pages_read;
    uint64_t strong_entries; /* that the index has taken from it */
    bool reading;
    bool stopping;
};

/* Starts an atomic update whose entry is not to be dropped for lack of room. */
MUST_CHECK int index_log_admit(struct dedup *dedup);

/* Part of an admitted update. */
void index_log_append(struct dedup *dedup, uint64_t key, uint64_t address);
