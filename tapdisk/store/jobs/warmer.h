/* Copies the pool's metadata to its cache, after a start and after each attach. */
#pragma once

#include "tapdisk/store/jobs/job.h"

struct warmer;

struct warmer *warmer_start(struct jobs *jobs);

/* Runs the loop until the current turn is over, and frees it. Takes NULL. */
void warmer_stop(struct warmer *warmer);
