/* The threads that serve a host's pools, with their loops and workers. */
#pragma once

#include "tapdisk/host/hosted_pool.h"

struct pool_threads;

/* Returns NULL with errno set on failure. */
struct pool_threads *pool_threads_new(struct loop *main_loop, const struct host_config *config);

/* Sets the loop and the workers of the configuration's pool number `index`. */
void pool_threads_equip(struct pool_threads *threads, size_t index, struct hosted_pool *hosted);

/* Pools are opened before the start, and closed after the stop. */
MUST_CHECK int pool_threads_start(struct pool_threads *threads);
void pool_threads_stop(struct pool_threads *threads);
void pool_threads_free(struct pool_threads *threads);
