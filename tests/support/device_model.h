/* A stage that delays requests as a real device would, in the loop's time. */
#pragma once

#include "tapdisk/stage.h"

/* Times are in nanoseconds. Requests start in order, each on the first channel that is free. */
struct device_timing {
    unsigned channels;
    uint64_t read_time; /* per request */
    uint64_t write_time;
    uint64_t flush_time;
    uint64_t seek_time;        /* for a request that does not continue the previous one */
    uint64_t bytes_per_second; /* of each channel */

    /*
     * Garbage collection: whenever this many bytes have been written, the whole device pauses for
     * between none and twice `collection_time`, whoever's request is next.
     */
    uint64_t bytes_per_collection;
    uint64_t collection_time;
};

/* 8 ms for a seek or a flush, and 150 MB/s. */
extern const struct device_timing disk_timing;

/* Eight channels and 512 MB/s in all. A 4 KiB write and a flush take 150 microseconds. */
extern const struct device_timing ssd_timing;

/* The same, pausing for a mean of 3 ms after each 512 KiB written. */
extern const struct device_timing aged_ssd_timing;

/* Those three, a device that takes 1 ms for any request, and one that only moves 100 MB/s. */
#define NAMED_TIMING_COUNT 5
extern const struct named_timing {
    const char *name;
    const struct device_timing *timing;
    uint64_t sample_time; /* enough of its time to tell shares to 0.1% */
} named_timings[NAMED_TIMING_COUNT];

/*
 * When a request's time is up it goes to `below`. If that is NULL it succeeds, no data moves, and
 * the device has 1 TiB.
 */
struct stage *device_model_new(struct loop *loop, const struct device_timing *timing,
                               struct stage *below);

/* Changes the timing of later requests, but not the number of channels. */
void device_model_set_timing(struct stage *model, const struct device_timing *timing);
