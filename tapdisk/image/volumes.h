/* The volumes of this tapdisk's pools, by POOL/VOLUME name, and as the image type "svd:". */
#pragma once

#include "tapdisk/device/device.h"
#include "tapdisk/image/image.h"
#include "tapdisk/store/pool.h"

struct volumes;

struct named_pool {
    const char *name;
    struct pool *pool;
    struct device *backing;
};

struct volumes *volumes_new(struct loop *loop);
void volumes_free(struct volumes *volumes);
struct image_type *volumes_image_type(struct volumes *volumes);

/* Only before the first lookup. What it points to is borrowed. */
void volumes_add_pool(struct volumes *volumes, struct named_pool pool);

/* NULL after the last. */
const struct named_pool *volumes_pool_at(const struct volumes *volumes, size_t index);
MUST_CHECK int volumes_find_pool(const struct volumes *volumes, const char *name,
                                 const struct named_pool **pool, struct error *error);

struct volume_place {
    const struct named_pool *pool;
    const char *name; /* within the pool; it points into the full name */
};

/* The volume need not exist. */
MUST_CHECK int volumes_locate(const struct volumes *volumes, const char *full_name,
                              struct volume_place *place, struct error *error);

/* Tells the disks of every volume that has grown. */
void volumes_follow_sizes(struct volumes *volumes);
