/* Hands each call on an open pool to the layer that does it. */
#include "tapdisk/store/cache_calls.h"
#include "tapdisk/store/draft.h"
#include "tapdisk/store/jobs/scrub.h"
#include "tapdisk/store/pool_state.h"

struct volume *pool_next_volume(struct pool *pool, struct volume *previous)
{
    return volume_of(catalog_next(&pool->catalog, volume_entry(previous)));
}

struct volume *pool_find_volume(struct pool *pool, const char *name)
{
    struct catalog_entry *named = catalog_find_name(&pool->catalog, name);
    return volume_of(named ? named : catalog_find_draft(&pool->catalog, name));
}

void pool_create_volume(struct pool *pool, const struct volume_spec *spec, struct pool_call *call)
{
    volume_create(pool->volumes, spec, call);
}

void pool_delete_volume(struct pool *pool, const char *name, struct pool_call *call)
{
    volume_delete(pool->volumes, name, call);
}

void pool_clone_volume(struct pool *pool, const char *source, const char *name, bool read_only,
                       struct pool_call *call)
{
    volume_clone(pool->volumes, source, name, read_only, call);
}

void pool_resize_volume(struct pool *pool, const char *name, uint64_t size_bytes,
                        struct pool_call *call)
{
    volume_resize(pool->volumes, name, size_bytes, call);
}

void pool_extend_volume(struct pool *pool, const char *name, uint64_t added_bytes,
                        struct pool_call *call)
{
    volume_extend(pool->volumes, name, added_bytes, call);
}

void pool_begin_draft(struct pool *pool, const struct volume_spec *spec,
                      struct draft_handle *handle, struct pool_call *call)
{
    draft_begin(pool->volumes, spec, handle, call);
}

void pool_grow_draft(struct pool *pool, const char *handle, uint64_t size_bytes,
                     struct pool_call *call)
{
    draft_grow(pool->volumes, handle, size_bytes, call);
}

void pool_publish_draft(struct pool *pool, const char *handle, uint64_t size_bytes,
                        struct pool_call *call)
{
    draft_publish(pool->volumes, handle, size_bytes, call);
}

void pool_abandon_draft(struct pool *pool, const char *handle)
{
    draft_abandon(pool->volumes, handle);
}

void pool_defrag(struct pool *pool, struct pool_call *call)
{
    mover_defrag(pool->mover, call);
}

void pool_shrink(struct pool *pool, uint64_t device_bytes, struct pool_call *call)
{
    mover_shrink(pool->mover, device_bytes, call);
}

void pool_stop_defrag(struct pool *pool)
{
    mover_stop_defrag(pool->mover);
}

void pool_cancel_calls(struct pool *pool)
{
    mover_cancel_calls(pool->mover);
}

void pool_set_upkeep(struct pool *pool, enum defrag_mode defrag, enum discard_mode discard)
{
    mover_set_mode(pool->mover, defrag);
    discarder_set_mode(pool->discarder, discard);
    cache_binding_set_discard(pool->binding, discard);
}

void pool_scrub(struct pool *pool, struct pool_scrub *scrub)
{
    scrub_start(&pool->jobs, scrub);
}

void pool_drain_cache(struct pool *pool, struct pool_call *call)
{
    cache_binding_drain(pool->binding, call);
}

void pool_detach_cache(struct pool *pool, struct workers *workers, struct pool_call *call)
{
    cache_binding_detach(pool->binding, workers, call);
}

void pool_attach_cache(struct pool *pool, const struct pool_device *device,
                       const struct cache_settings *settings, struct workers *workers,
                       struct pool_call *call)
{
    cache_binding_attach(pool->binding, device, settings, workers, call);
}

bool pool_uses_cache_device(const struct pool *pool)
{
    return cache_binding_cache(pool->binding);
}

bool pool_owns_cache(const struct pool *pool, const void *first_block)
{
    return cache_belongs_to(first_block, pool->backing.superblock.pool_id);
}
