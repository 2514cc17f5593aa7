/* Creating, cloning, resizing and deleting volumes. Each is one unit, followed by a commit. */
#include "common/memory.h"
#include "common/units.h"
#include "tapdisk/store/map.h"
#include "tapdisk/store/pool_state.h"
#include "tapdisk/store/volume.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

struct volume_call {
    struct pool_call *call;
    struct step step;
    struct task committed;
    char *name;
    char *source;
    uint64_t size_bytes;
    uint32_t flags;
};

static struct volume_call *call_of(struct step *step)
{
    return CONTAINER_OF(step, struct volume_call, step);
}

static void finish_call(struct task *task)
{
    struct volume_call *change = CONTAINER_OF(task, struct volume_call, committed);
    struct pool *pool = change->step.pool;
    struct pool_call *call = change->call;
    if (pool->failed)
        call->result = FAIL(&call->error, -EIO, "the pool has failed: %s", pool->failure.message);
    else if (call->result == -ENOSPC && !call->error.message[0])
        error_set(&call->error, "the pool is full; delete volumes or grow it");
    else if (call->result < 0 && !call->error.message[0])
        error_set(&call->error, "metadata is damaged; stop tapdisk and run \"tap-ctl pool check\"");
    free(change->name);
    free(change->source);
    free(change);
    pool_finish_call(pool, call);
}

static void commit_call(struct step *step, int result)
{
    struct volume_call *change = call_of(step);
    change->call->result = result;
    if (result < 0)
        loop_defer(step->pool->loop, &change->committed);
    else
        journal_commit(step->pool, &change->committed);
}

static void start_call(struct pool *pool, struct volume_call arguments, const char *name,
                       int (*run)(struct step *step))
{
    struct volume_call *change = NEW(struct volume_call);
    *change = arguments;
    change->name = copy_string(name);
    change->committed.run = finish_call;
    change->call->error.message[0] = '\0';
    step_start(pool, &change->step, run, commit_call);
}

static int find_volume(struct step *step, const char *name, struct volume **volume)
{
    *volume = pool_find_volume(step->pool, name);
    if (!*volume)
        return FAIL(&call_of(step)->call->error, -ENOENT,
                    "no volume is named %s; \"tap-ctl volume list\" shows them", name);
    return 0;
}

/* Hotplug scripts split targets at colons and spaces. */
static int check_new_name(struct step *step)
{
    const char *name = call_of(step)->name;
    struct error *error = &call_of(step)->call->error;
    if (!name[0] || strlen(name) > VOLUME_NAME_MAX)
        return FAIL(error, -EINVAL, "the volume name \"%s\" must have 1 to %d bytes", name,
                    VOLUME_NAME_MAX);
    for (const char *c = name; *c; c++)
        if ((unsigned char)*c <= ' ' || strchr("/:\x7f", *c))
            return FAIL(error, -EINVAL,
                        "the volume name \"%s\" must have no slash, colon, space or control "
                        "character",
                        name);
    if (pool_find_volume(step->pool, name))
        return FAIL(error, -EEXIST, "volume %s exists already", name);
    if (step->pool->catalog.volume_count == MAX_VOLUMES)
        return FAIL(error, -EDQUOT, "a pool holds at most %d volumes", MAX_VOLUMES);
    return 0;
}

static int check_size(const struct volume_call *change)
{
    uint64_t size = change->size_bytes;
    if (size == 0 || size % SECTOR_BYTES != 0 || size > VOLUME_MAX_BYTES)
        return FAIL(&change->call->error, -EINVAL,
                    "volume %s cannot have %" PRIu64 " bytes; give a multiple of %d, from %d to %s",
                    change->name, size, SECTOR_BYTES, SECTOR_BYTES,
                    format_size(VOLUME_MAX_BYTES).text);
    return 0;
}

static void add_volume(struct step *step, struct volume_record record)
{
    const char *name = call_of(step)->name;
    memset(record.name, 0, sizeof(record.name));
    memcpy(record.name, name, strlen(name) + 1);
    volume_note_change(catalog_add(step->pool, &record), NULL, NULL);
}

static int create_volume(struct step *step)
{
    struct volume_call *change = call_of(step);
    int result = check_new_name(step);
    if (!result)
        result = check_size(change);
    if (!result)
        result = catalog_make_room(step->pool);
    if (!result)
        add_volume(step, (struct volume_record){
                             .size_bytes = change->size_bytes,
                             .depth = map_depth_for(divide_up(change->size_bytes, BLOCK_BYTES)),
                             .flags = change->flags,
                         });
    return result;
}

void pool_create_volume(struct pool *pool, const struct volume_spec *spec, struct pool_call *call)
{
    struct volume_call arguments = {
        .call = call, .size_bytes = spec->size_bytes, .flags = spec->dedup ? 0 : VOLUME_NO_DEDUP};
    start_call(pool, arguments, spec->name, create_volume);
}

static int clone_volume(struct step *step)
{
    struct volume *source;
    struct counted root;
    int result = find_volume(step, call_of(step)->source, &source);
    if (!result)
        result = check_new_name(step);
    if (!result)
        result = catalog_make_room(step->pool);
    if (!result && source->record->root.address)
        result = space_get_live(step->pool, source->record->root.address, true, &root);
    if (result)
        return result;
    struct volume_record record = *source->record;
    record.cache_mark = 0;
    record.flags = (record.flags & VOLUME_NO_DEDUP) | call_of(step)->flags;
    if (record.root.address)
        space_share(step->pool, &root);
    add_volume(step, record);
    return 0;
}

void pool_clone_volume(struct pool *pool, const char *source, const char *name, bool read_only,
                       struct pool_call *call)
{
    struct volume_call arguments = {
        .call = call, .source = copy_string(source), .flags = read_only ? VOLUME_READ_ONLY : 0};
    start_call(pool, arguments, name, clone_volume);
}

static int resize_volume(struct step *step)
{
    struct volume_call *change = call_of(step);
    struct volume *volume;
    int result = find_volume(step, change->name, &volume);
    if (!result)
        result = check_size(change);
    if (result)
        return result;
    if (volume->record->flags & VOLUME_READ_ONLY)
        return FAIL(&change->call->error, -EROFS, "volume %s is a snapshot; resize a clone of it",
                    change->name);
    if (change->size_bytes < volume->record->size_bytes)
        return FAIL(&change->call->error, -EINVAL,
                    "volume %s has %s and cannot shrink, which would cut off its data",
                    change->name, format_size(volume->record->size_bytes).text);

    result = map_deepen(volume, map_depth_for(divide_up(change->size_bytes, BLOCK_BYTES)));
    if (!result)
        result = step_admit(step->pool);
    if (result)
        return result;
    PAGE_SET(step->pool, volume->page, volume->record->size_bytes, change->size_bytes);
    volume->stage.size = volume_blocks(volume) * BLOCK_BYTES;
    volume_note_change(volume, NULL, NULL);
    return 0;
}

void pool_resize_volume(struct pool *pool, const char *name, uint64_t size_bytes,
                        struct pool_call *call)
{
    start_call(pool, (struct volume_call){.call = call, .size_bytes = size_bytes}, name,
               resize_volume);
}

static int delete_volume(struct step *step)
{
    struct volume_call *change = call_of(step);
    struct volume *volume;
    int result = find_volume(step, change->name, &volume);
    if (!result && volume->users > 0)
        result = FAIL(&change->call->error, -EBUSY,
                      "volume %s is in use; detach it and close its NBD clients", change->name);
    if (!result)
        result = step_admit(step->pool);
    if (result)
        return result;
    catalog_mark_deleted(volume);
    reaper_start(step->pool);
    return 0;
}

void pool_delete_volume(struct pool *pool, const char *name, struct pool_call *call)
{
    start_call(pool, (struct volume_call){.call = call}, name, delete_volume);
}
