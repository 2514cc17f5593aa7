/*
 * The volumes of this tapdisk's pools, by POOL/VOLUME name, and as the image type "svd:". An open
 * volume outlasts a closing and reopening of its pool, and its requests wait meanwhile.
 */
#pragma once

#include "tapdisk/device/device.h"
#include "tapdisk/image/image.h"
#include "tapdisk/store/pool.h"

struct guests;
struct volumes;

enum pool_trouble {
    POOL_UNTROUBLED,
    POOL_STALLED,
    POOL_UNAVAILABLE,
};

/* Whoever adds it keeps it up to date. What it points to is borrowed. */
struct named_pool {
    const char *name;
    struct pool *pool; /* this and the device are NULL while it is closed */
    struct device *backing;
    enum pool_trouble trouble;
    struct error reason;  /* for the trouble */
    struct error warning; /* why a flush does not make writes durable; or empty */
};

struct volumes *volumes_new(struct loop *loop);
void volumes_free(struct volumes *volumes);
struct image_type *volumes_image_type(struct volumes *volumes);

/* A pool that is not open starts suspended. One that is removed must not be in use. */
struct named_pool *volumes_add_pool(struct volumes *volumes, struct named_pool named);
void volumes_remove_pool(struct named_pool *named);

/* Of the pools that are open, or of all; NULL after the last. */
const struct named_pool *volumes_pool_at(const struct volumes *volumes, size_t index);
const struct named_pool *volumes_any_pool_at(const struct volumes *volumes, size_t index);

typedef int pool_finder(const struct volumes *volumes, const char *name,
                        const struct named_pool **pool, struct error *error);

/* Refuses a pool that is not open. */
MUST_CHECK int volumes_find_pool(const struct volumes *volumes, const char *name,
                                 const struct named_pool **pool, struct error *error);

/* Refuses a stalled one too. */
MUST_CHECK int volumes_find_working_pool(const struct volumes *volumes, const char *name,
                                         const struct named_pool **pool, struct error *error);

struct volume_place {
    const struct named_pool *pool;
    const char *name; /* within the pool; it points into the full name */
};

/* The pool must be working. The volume need not exist. */
MUST_CHECK int volumes_locate(const struct volumes *volumes, const char *full_name,
                              struct volume_place *place, struct error *error);

/* Tells the disks of every volume that has grown. */
void volumes_follow_sizes(struct volumes *volumes);

/* An NBD client counts as a guest with its volume's name. This drops those of deleted volumes. */
void volumes_forget_guests(struct volumes *volumes, struct guests *guests);

/* Whether any request waits for a pool that is away. */
bool volumes_have_waiters(const struct volumes *volumes);

/* For shutdown: from now on, the opening of a volume does not wait for its pool. */
void volumes_stop_waiting(struct volumes *volumes);

/* Keeps the pool from being closed while a call to it is under way. Long ones are cancelled. */
void named_pool_hold(const struct named_pool *pool);
void named_pool_release(const struct named_pool *pool);

/* The same for a scrub, which is cancelled if the pool is suspended. NULL releases it. */
void named_pool_hold_for_scrub(const struct named_pool *pool, struct pool_scrub *scrub);

bool named_pool_is_in_use(const struct named_pool *pool);

/* A closed pool has the figures that it last had, and no cache or jobs. */
void named_pool_get_status(const struct named_pool *pool, struct pool_status *status);

/* Whether an open pool needs less of its device than it has done at some time since it opened. */
bool named_pool_has_shrunk(const struct named_pool *pool);
void named_pool_note_growth(const struct named_pool *pool);

/*
 * With the side loops paused: suspend a pool, try to let go of it until that succeeds, close it,
 * and resume it once it is open again.
 */
void named_pool_suspend(struct named_pool *named);
MUST_CHECK bool named_pool_let_go(struct named_pool *named);
void named_pool_resume(struct named_pool *named, struct pool *opened, struct device *backing);
