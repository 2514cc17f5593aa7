/*
 * A pool with a full volume "large" and a small one "neighbour", for terabyte_bench. Each life of
 * the pool is a child process, so a crash is a real end, and the next life has only the media and
 * the rescue memory.
 */
#pragma once

#include "tests/support/targets.h"
#include "tests/support/timed_pool.h"

/* In shared memory. */
struct large_pool {
    struct timed_pool_spec spec;
    size_t rescue_bytes;
    uint64_t mapped_bytes;
    struct targets targets;
    uint64_t most_memory;
    double slowest_recovery;
};

struct large_pool *large_pool_new(uint64_t mapped_bytes);

/* Begins a life. */
struct timed_pool *large_pool_open(struct large_pool *large, const struct device_timing *timing);

/* Sends every page home, which a stop need not. */
void large_pool_drain(struct timed_pool *timed);

/* Of this life: the device's time and this process's, as if they never overlapped. */
double large_pool_seconds(const struct timed_pool *timed);
void large_pool_note_memory(struct large_pool *large);

/* Random requests of 4 KiB all over the volume. */
struct client large_pool_client(struct timed_pool *timed, const char *volume,
                                enum request_kind kind);

/* A life that ends once a read and a flushed write are done. It raises `slowest_recovery`. */
void large_pool_recover(struct large_pool *large, bool after_power_cut);

/* Each is a section of the benchmark. The second deletes the large volume. */
void large_pool_measure_with_cache(struct large_pool *large);
void large_pool_measure_deletion(struct large_pool *large);
