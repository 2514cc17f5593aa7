/*
 * What one more request elsewhere costs a device, in the bytes that it could have moved instead.
 *
 * Reads that had the device to themselves give an estimate. It has to assume the device's speed,
 * which a load of small requests never shows. A survey measures both, and its result then stands.
 */
#pragma once

#include "common/base.h"

#define SEEK_SAMPLES 16

struct seek_cost {
    uint64_t bytes;
    bool is_surveyed;
    uint64_t times[SEEK_SAMPLES]; /* of the latest reads, less their transfers, in a ring */
    uint64_t sample_count;
    bool has_short_samples;
};

void seek_cost_init(struct seek_cost *cost);

/* For a read that did not continue the request before it. */
void seek_cost_note_read(struct seek_cost *cost, uint64_t bytes, uint64_t latency);

/* Some requests that were sent at once, and how long they took together. */
struct timed_burst {
    uint64_t requests;
    uint64_t bytes; /* of each */
    uint64_t time;
};

void seek_cost_note_survey(struct seek_cost *cost, struct timed_burst scattered,
                           struct timed_burst streamed);
