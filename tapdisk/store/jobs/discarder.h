/* Discards long runs of freed blocks on the backing device, so that it gets the space back. */
#pragma once

#include "tapdisk/store/jobs/job.h"

struct discarder;

/* Call it before anything is allocated. */
struct discarder *discarder_new(struct jobs *jobs, const struct pool_setup *setup);
void discarder_free(struct discarder *discarder);

/* Call it once the pool serves. */
void discarder_start(struct discarder *discarder);

/* A discard that the device already has is not called back. */
void discarder_set_mode(struct discarder *discarder, enum discard_mode mode);

/* For good. Runs the loop until the device has answered. */
void discarder_stop(struct discarder *discarder);

/* Since the pool was opened. */
uint64_t discarder_bytes(const struct discarder *discarder);
