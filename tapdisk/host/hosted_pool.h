/*
 * A pool from tapdisk.yaml with what it needs of the host: locked devices, their schedulers, and
 * rescue memory. These functions run the loop and block, so in tapdisk they belong in a coroutine.
 * Their messages start with "pool NAME: ".
 */
#pragma once

#include "policy/config/host_config.h"
#include "tapdisk/host/rescue_file.h"
#include "tapdisk/image/inventory.h"
#include "tapdisk/store/outage.h"

struct hosted_pool {
    /* The caller sets these, and leaves the rest zeroed. */
    const struct pool_config *config;
    const struct host_config *host; /* or NULL; a reload replaces it while a coroutine waits */
    struct loop *loop;
    struct inventory *inventory;
    struct workers *hashers; /* these two answer on `loop`, and may be NULL */
    struct workers *chores;
    bool accept_cache_loss;
    bool expects_no_cache;
    bool relabels;
    bool take_over;               /* from the host that has the backing device, by fencing it */
    bool needs_cache;             /* so it does not open without the one that is configured */
    bool is_retry;                /* so it does not repeat its warnings */
    bool monitors_devices;        /* see device_monitor() */
    struct pool_lineage *lineage; /* of the only pool that may be opened; or NULL */

    struct pool *pool; /* while it is open */
    struct pool_setup setup;
    struct device *backing;
    struct device *cache;
    struct rescue_file rescue;
    bool is_changing_cache;
    bool has_stalled;
    unsigned devices_opened;
    const char *awaited_device; /* that the last blocking call was for */
};

/* Refuses to erase anything that it recognises, unless `force` is set. */
MUST_CHECK int hosted_pool_format(struct hosted_pool *hosted, bool force, struct error *error);

MUST_CHECK int hosted_pool_check(struct hosted_pool *hosted, struct pool_check *check,
                                 struct error *error);
MUST_CHECK int hosted_pool_open(struct hosted_pool *hosted, struct error *error);

/* Releases everything, even on failure. */
MUST_CHECK int hosted_pool_close(struct hosted_pool *hosted, struct error *error);

/* While the backing device hangs, the pool's backlog holds up no other on its scheduler. */
void hosted_pool_note_stall(struct hosted_pool *hosted, bool has_stalled);

/* Whether a flush makes the open pool's writes durable. If not, `why` says so. */
bool hosted_pool_is_durable(const struct hosted_pool *hosted, struct error *why);
MUST_CHECK int refuse_unflushable(const struct device *device, bool force, struct error *error);

/* For a device that joins or leaves an open pool. These neither block nor run the loop. */
MUST_CHECK int hosted_pool_refuse_open_device(struct hosted_pool *hosted, const char *location,
                                              const struct device_key *identity,
                                              struct error *error);
MUST_CHECK int hosted_pool_start_device(struct hosted_pool *hosted, const char *purpose,
                                        struct device *device, struct pool_device *slot,
                                        struct error *error);
void hosted_pool_stop_device(struct hosted_pool *hosted, struct device *device);
