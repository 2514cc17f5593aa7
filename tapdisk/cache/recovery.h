/* Reads back what earlier runs left on the SSD: the hot pages, and the intents to replay. */
#pragma once

#include "tapdisk/cache/metadata.h"
#include "tapdisk/cache/write_log.h"

struct found_append {
    uint64_t epoch;
    uint64_t number;
    uint64_t horizon;
    uint64_t previous_horizon;
    uint64_t flushed_number;
    uint64_t flushed_horizon;
    uint64_t damaged_sequence; /* the highest of its intents that fail their checksum, or 0 */
};

struct found_intent {
    struct intent intent;
    uint64_t epoch;
    uint64_t committed; /* the disk held at least this much when it was appended */
    uint64_t checksum;
    struct record_place place;
};

/* Starts zeroed. */
struct recovery {
    struct found_append *appends;
    size_t append_count;
    struct found_intent *intents; /* the intact ones */
    size_t intent_count;
    struct cache_reach reach;
};

/* Runs the loop. Gives every chunk to the directory or the log. Returns the device's error. */
MUST_CHECK int recovery_scan(struct recovery *recovery, struct write_log *log,
                             struct metadata *metadata);

/* As cache_replay(). */
MUST_CHECK int recovery_replay(struct recovery *recovery, struct ssd *ssd,
                               const struct replay_order *order, struct error *error);
void recovery_release(struct recovery *recovery);
