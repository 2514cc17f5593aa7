/* A pool's volumes as guests and admins use them. pool.h and draft.h describe the calls. */
#pragma once

#include "tapdisk/store/dedup/dedup.h"
#include "tapdisk/store/map/catalog.h"
#include "tapdisk/store/volume/interference.h"

struct cache_binding;
struct volume_set;

/* Call it before catalog_load(). `on_deletion` says that a volume's blocks wait to be released. */
struct volume_set *volume_set_new(struct catalog *catalog, struct dedup *dedup,
                                  const struct pool_setup *setup, struct callback on_deletion);
void volume_set_free(struct volume_set *set);

struct cache_binding *volume_set_binding(struct volume_set *set);
struct interference *volume_set_interference(struct volume_set *set);

/* These pass NULL on. */
struct volume *volume_of(struct catalog_entry *entry);
struct catalog_entry *volume_entry(struct volume *volume);

/* Reads past the cache, also from a volume that is not open. */
void volume_read_from_disk(struct volume *volume, struct request *request);

void volume_create(struct volume_set *set, const struct volume_spec *spec, struct pool_call *call);
void volume_delete(struct volume_set *set, const char *name, struct pool_call *call);
void volume_clone(struct volume_set *set, const char *source, const char *name, bool read_only,
                  struct pool_call *call);
void volume_resize(struct volume_set *set, const char *name, uint64_t size_bytes,
                   struct pool_call *call);
void volume_extend(struct volume_set *set, const char *name, uint64_t added_bytes,
                   struct pool_call *call);

void draft_begin(struct volume_set *set, const struct volume_spec *spec,
                 struct draft_handle *handle, struct pool_call *call);
void draft_grow(struct volume_set *set, const char *handle, uint64_t size_bytes,
                struct pool_call *call);
void draft_publish(struct volume_set *set, const char *handle, uint64_t size_bytes,
                   struct pool_call *call);
void draft_abandon(struct volume_set *set, const char *handle);
