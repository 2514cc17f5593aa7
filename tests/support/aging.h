/* What the benchmarks of an aging pool share. */
#pragma once

#include "tests/support/timed_pool.h"

/* With the default settings, on a lean medium and the modelled disk. */
struct timed_pool *aging_pool_new(uint64_t device_bytes);

/* Of numbered blocks, each different from all others. It never flushes. Detach it after use. */
struct client aging_writer(struct timed_pool *timed, const char *volume);

/* These go over the first `bytes` in order, a MiB at a time, and return how long that took. */
uint64_t aging_write_time(struct timed_pool *timed, const char *volume, uint64_t bytes);
uint64_t aging_read_time(struct timed_pool *timed, const char *volume, uint64_t bytes);

bool mover_is_working(const struct timed_pool *timed);

/* Runs the loop until the mover has done nothing for a quarter of an hour. Returns when it last
 * did. */
uint64_t await_movers_rest(struct timed_pool *timed);

double megabytes_per_second(uint64_t bytes, uint64_t time);
