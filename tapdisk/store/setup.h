/* What a pool is given by its host. */
#pragma once

#include "common/workers.h"
#include "policy/config/pool_settings.h"
#include "tapdisk/sched/scheduler.h"

struct pool_device {
    const char *name; /* for messages */
    struct stage *stage;
    struct scheduler *scheduler;
};

/* Lets a seed reproduce a test. */
struct randomness {
    void (*fill)(struct randomness *randomness, void *memory, size_t size);
};

/* Everything is borrowed and must outlive the pool. */
struct pool_setup {
    const char *name;
    struct pool_settings settings;
    struct pool_device backing;
    struct pool_device cache; /* without one, `stage` is NULL */
    struct workers *hashers;  /* if NULL, hashing stays on the loop */

    /*
     * Page-aligned memory that outlives the process but not the boot: as the last process left it,
     * or else pool_rescue_bytes() of zeroes. It is of no more use after a successful pool_close().
     */
    void *rescue;
    size_t rescue_bytes;

    /* Recorded on the disk, so that whoever opens it after a kill finds that memory; or NULL. */
    const char *rescue_path;
    const char *boot_id;

    /* Of the host, ended by NULL. An opening refuses a disk that last had another of them. */
    const char *const *pool_names;
    bool relabels; /* takes it all the same */

    /* Open without the writes that only a lost cache device held, instead of refusing. */
    bool accept_cache_loss;
    bool expects_no_cache; /* so a missing one needs no warning */

    struct randomness *randomness; /* if NULL, the kernel's */

    /* These let a test have freed space discarded sooner, and in shorter runs. 0 is the default. */
    uint64_t discard_tick;
    uint64_t discard_least_blocks;
};
