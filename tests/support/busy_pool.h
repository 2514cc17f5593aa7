/* A timed pool on a lean medium, and a neighbour whose latency shows what background work costs. */
#pragma once

#include "tests/support/timed_pool.h"

/* It has a volume "neighbour". `memory` may be 0 for the default. */
struct timed_pool *busy_pool_new(const struct device_timing *timing, uint64_t memory);

/* Creates a volume, and writes all of it in order, without dedup. */
void busy_pool_fill(struct timed_pool *timed, const char *name, uint64_t bytes);

/* Writes that many requests to a volume, each at another place, in a random order. */
void busy_pool_scatter(struct timed_pool *timed, const char *name, uint64_t request_bytes,
                       uint64_t requests);

/* Random requests of 4 KiB. Each write is flushed. */
struct neighbour_load {
    enum request_kind kind;
    uint64_t pause;    /* between an answer and the next request */
    uint64_t interval; /* if set, requests come this far apart on average, answered or not */
    size_t requests;
    uint64_t *latencies; /* if set, it gets them, sorted */
};

struct neighbour_figures {
    uint64_t p99;
    uint64_t longest;
    uint64_t duration;
};

struct neighbour_figures busy_pool_run_neighbour(struct timed_pool *timed,
                                                 const struct neighbour_load *load);
