/*
 * A pool: thin, deduplicated volumes on one backing device and at most one cache device.
 * Messages do not name the pool; callers prefix them.
 */
#pragma once

#include "tapdisk/cache/cache.h"
#include "tapdisk/store/calls.h"
#include "tapdisk/store/setup.h"

#define POOL_MAX_JOBS 6

struct pool;

size_t pool_rescue_bytes(const struct pool_settings *settings);

/* What a device's first BLOCK_BYTES say it holds: "a pool", "a pool's cache", or NULL. */
const char *pool_identify(const void *first_block);

/* These run the loop until they are done, so they are for start-up, shutdown and offline use. */
MUST_CHECK int pool_format(const struct pool_setup *setup, struct error *error);
MUST_CHECK int pool_open(const struct pool_setup *setup, struct pool **pool, struct error *error);

/* Drains and frees the pool, even on failure. Its volumes must be closed and its calls done. */
MUST_CHECK int pool_close(struct pool *pool, struct error *error);

struct pool_status {
    const char *state; /* "ok", "nearly-full", "full" or "failed" */
    uint64_t capacity_bytes;
    uint64_t used_bytes;
    uint64_t metadata_bytes;
    uint64_t logical_bytes;
    uint64_t deleting_bytes;  /* what deleted volumes still map */
    uint64_t discarded_bytes; /* given back to the device since the pool was opened */
    uint64_t moved_bytes;     /* likewise, by the mover */
    uint64_t device_bytes;    /* how much of its device the pool needs */
    double fragmentation; /* from 0 to 1: the part of a sequential read's time that a defrag would
                             save */
    uint64_t index_entries;
    uint64_t checksum_errors;
    struct cache_status cache;
    struct job_progress jobs[POOL_MAX_JOBS];
    size_t job_count;

    /* These are kept across restarts. */
    uint64_t damaged_blocks; /* known to be unreadable, and not yet mended or freed */
    uint64_t repaired_blocks;
    uint64_t last_scrub; /* when one last ended, in seconds since 1970; or 0 */
};

void pool_get_status(const struct pool *pool, struct pool_status *status);

/* Volumes in order of name: pass NULL for the first. Valid until the loop runs again. */
struct volume *pool_next_volume(struct pool *pool, struct volume *previous);
struct volume *pool_find_volume(struct pool *pool, const char *name);

/* These check their arguments and copy them. */
void pool_create_volume(struct pool *pool, const struct volume_spec *spec, struct pool_call *call);
void pool_delete_volume(struct pool *pool, const char *name, struct pool_call *call);
void pool_clone_volume(struct pool *pool, const char *source, const char *name, bool read_only,
                       struct pool_call *call);
void pool_resize_volume(struct pool *pool, const char *name, uint64_t size_bytes,
                        struct pool_call *call);

/* Adds to the size that the volume has when the change is made, so no other growth is lost. */
void pool_extend_volume(struct pool *pool, const char *name, uint64_t added_bytes,
                        struct pool_call *call);

/*
 * Takes in the space that the backing device has gained, once its stage has the new size. It also
 * calls off a shrink.
 */
void pool_grow(struct pool *pool, struct pool_call *call);

/* These are done when the work is, and any number may wait. The work outlasts a restart. */
void pool_defrag(struct pool *pool, struct pool_call *call);
void pool_shrink(struct pool *pool, uint64_t device_bytes, struct pool_call *call);

/* Ends those calls with -ECANCELED. The first also ends the defrag; the second, no work. */
void pool_stop_defrag(struct pool *pool);
void pool_cancel_calls(struct pool *pool);

void pool_set_upkeep(struct pool *pool, enum defrag_mode defrag, enum discard_mode discard);

void pool_scrub(struct pool *pool, struct pool_scrub *scrub);

/* Opens and closes the pool, running the loop. Problems are counted, and are no failure. */
MUST_CHECK int pool_check(const struct pool_setup *setup, struct pool_check *check,
                          struct error *error);
