/*
 * A pool from tapdisk.yaml with what it needs of the host: locked devices, their schedulers, and
 * rescue memory. These functions run the loop, and their messages name the pool.
 */
#pragma once

#include "policy/host_config.h"
#include "tapdisk/host/rescue.h"
#include "tapdisk/image/inventory.h"
#include "tapdisk/store/pool.h"

struct hosted_pool {
    /* The caller sets these, and leaves the rest zeroed. */
    const struct pool_config *config;
    struct loop *loop;
    struct inventory *inventory;
    struct workers *hashers; /* these two answer on `loop`, and may be NULL */
    struct workers *chores;
    bool accept_cache_loss;
    bool expects_no_cache;
    bool take_over; /* from the host that has the backing device, by fencing it */

    struct pool *pool; /* while it is open */
    struct pool_setup setup;
    struct device *backing;
    struct device *cache;
    struct rescue rescue;
    bool is_changing_cache;
};

/* Refuses to erase anything that it recognises, unless `force` is set. */
MUST_CHECK int hosted_pool_format(struct hosted_pool *hosted, bool force, struct error *error);

MUST_CHECK int hosted_pool_check(struct hosted_pool *hosted, struct pool_check *check,
                                 struct error *error);
MUST_CHECK int hosted_pool_open(struct hosted_pool *hosted, struct error *error);

/* Releases everything, even on failure. */
MUST_CHECK int hosted_pool_close(struct hosted_pool *hosted, struct error *error);

/* For a device that joins or leaves an open pool. These neither block nor run the loop. */
MUST_CHECK int hosted_pool_refuse_open_device(struct hosted_pool *hosted, const char *location,
                                              const struct device_key *identity,
                                              struct error *error);
MUST_CHECK int hosted_pool_start_device(struct hosted_pool *hosted, const char *purpose,
                                        struct device *device, struct pool_device *slot,
                                        struct error *error);
void hosted_pool_stop_device(struct hosted_pool *hosted, struct device *device);
