/*
 * An open pool: its layers, from the lowest up. Each uses only those before it. This is for the
 * files of this folder alone; io/backing.h has the pool's states.
 */
#pragma once

#include "tapdisk/store/jobs/discarder.h"
#include "tapdisk/store/jobs/reaper.h"
#include "tapdisk/store/jobs/warmer.h"
#include "tapdisk/store/mover/mover.h"
#include "tapdisk/store/pool.h"
#include "tapdisk/store/volume/cache_binding.h"

struct pool {
    struct backing backing;
    struct txn *txn;
    struct space *space;
    struct catalog catalog;
    struct dedup *dedup;
    struct volume_set *volumes;
    struct cache_binding *binding; /* the volumes' */
    struct jobs jobs;
    struct reaper *reaper;
    struct warmer *warmer; /* or NULL */
    struct discarder *discarder;
    struct mover *mover;

    bool has_outdated_catalog; /* which a repair takes, at the price of suspecting every volume */
};
