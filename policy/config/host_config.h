/* tapdisk.yaml: the host's storage. */
#pragma once

#include "policy/config/placement.h"
#include "policy/config/pool_settings.h"
#include "policy/yaml/problems.h"

/* A device is an NBD URI or a path. A relative path has been joined to the file's folder. */
struct pool_config {
    char *name;
    char *backing;
    char *cache_device; /* or NULL */
    char *storage;      /* the storage system that hosts share, or NULL */
    enum pool_thread thread;
    struct pool_settings settings;
};

/* Plain images under `folder` are on the named storage system. */
struct image_config {
    char *folder;
    char *storage;
};

struct host_config {
    char *path;
    struct pool_config *pools;
    size_t pool_count;
    struct image_config *images;
    size_t image_count;
};

/* Both return NULL, with at least one problem added, unless the whole file is good. */
struct host_config *host_config_load(const char *path, struct problems *problems);
struct host_config *host_config_parse(const char *path, const void *bytes, size_t size,
                                      struct problems *problems);
void host_config_free(struct host_config *config);

/* `to` starts zeroed, and owns its strings until it is cleared. */
void pool_config_assign(struct pool_config *to, const struct pool_config *from);
void pool_config_assign_cache(struct pool_config *to, const struct pool_config *from);
void pool_config_clear(struct pool_config *pool);

/* The first key that differs and that a reload cannot apply, with "cache" last; or NULL. */
const char *pool_config_difference(const struct pool_config *a, const struct pool_config *b);
bool cache_settings_are_alike(const struct cache_settings *a, const struct cache_settings *b);

bool is_on_ceph(const char *device);

/* The storage system of a pool's backing device, or of the closest folder above a path; or NULL. */
const char *host_config_find_storage(const struct host_config *config, const char *location);

const struct pool_config *host_config_find_pool(const struct host_config *config, const char *name);
