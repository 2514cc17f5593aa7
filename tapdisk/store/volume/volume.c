#include "common/memory.h"
#include "tapdisk/store/volume/volume_state.h"

#include <errno.h>
#include <stdlib.h>

static void adopt(struct catalog_owner *owner, struct catalog_entry *entry)
{
    struct volume *volume = volume_of(entry);
    volume->set = CONTAINER_OF(owner, struct volume_set, owner);
    volume->record = entry->map.record;
    volume->stage.loop = volume->set->loop;
}

struct volume_set *volume_set_new(struct catalog *catalog, struct dedup *dedup,
                                  const struct pool_setup *setup, struct callback on_deletion)
{
    struct volume_set *set = NEW(struct volume_set);
    *set = (struct volume_set){
        .backing = catalog->backing,
        .txn = catalog->txn,
        .space = catalog->space,
        .catalog = catalog,
        .dedup = dedup,
        .loop = catalog->backing->loop,
        .owner = {sizeof(struct volume), adopt},
        .on_deletion = on_deletion,
        .interference.loop = catalog->backing->loop,
    };
    catalog->owner = &set->owner;
    list_init(&set->draft_waiters);
    read_windows_init(&set->windows, setup->settings.memory);
    cache_binding_init(&set->binding, catalog, setup);
    return set;
}

void volume_set_free(struct volume_set *set)
{
    free(set);
}

struct cache_binding *volume_set_binding(struct volume_set *set)
{
    return &set->binding;
}

struct interference *volume_set_interference(struct volume_set *set)
{
    return &set->interference;
}

struct volume *volume_of(struct catalog_entry *entry)
{
    return entry ? CONTAINER_OF(entry, struct volume, entry) : NULL;
}

struct catalog_entry *volume_entry(struct volume *volume)
{
    return volume ? &volume->entry : NULL;
}

void volume_note_change(struct volume *volume, struct guest *guest, struct intent *written)
{
    struct volume_set *set = volume->set;
    if (set->binding.state == BINDING_REPLAYING)
        return; /* it keeps the number that it had */
    ROOT_SET(set->txn, changes, txn_root(set->txn)->changes + 1);
    volume->last_change = txn_root(set->txn)->changes;
    if (volume->intents && written) {
        written->sequence = volume->last_change;
        written->volume = volume->record->id;
        intent_stream_add(volume->intents, guest, written);
    } else if (volume->intents) {
        intent_stream_skip(volume->intents, volume->last_change);
    }
}

int volume_change_size(struct volume *volume, uint64_t size_bytes)
{
    struct volume_map *map = &volume->entry.map;
    int result = map_deepen(map, map_depth_for(divide_up(size_bytes, BLOCK_BYTES)));
    if (!result)
        result = op_admit(map->txn);
    if (result)
        return result;
    PAGE_SET(map->txn, map->page, map->record->size_bytes, size_bytes);
    volume->stage.size = volume_blocks(map) * BLOCK_BYTES;
    volume_note_change(volume, NULL, NULL);
    return 0;
}

static void answer(struct volume *volume, struct request *request, int result)
{
    interference_note_answer(&volume->set->interference, volume->record->id, request);
    stage_complete(&volume->stage, request, result);
}

struct volume_flush {
    struct volume *volume;
    struct request *request;
    struct intent_flush logged;
    struct task committed;
};

static void finish_flush(struct task *task)
{
    struct volume_flush *flush = CONTAINER_OF(task, struct volume_flush, committed);
    answer(flush->volume, flush->request,
           backing_has_failed(flush->volume->set->backing) ? -EIO : 0);
    free(flush);
}

static void finish_logging(struct intent_flush *logged)
{
    struct volume_flush *flush = CONTAINER_OF(logged, struct volume_flush, logged);
    if (logged->durable)
        finish_flush(&flush->committed);
    else
        journal_commit(flush->volume->set->txn, &flush->committed);
}

/* Completes the request once every change to the volume so far is durable. */
static void volume_flush(struct volume *volume, struct request *request)
{
    struct volume_set *set = volume->set;
    if (backing_has_failed(set->backing) ||
        volume->last_change <= journal_durable_changes(set->txn)) {
        answer(volume, request, backing_has_failed(set->backing) ? -EIO : 0);
        return;
    }
    struct volume_flush *flush = NEW(struct volume_flush);
    *flush = (struct volume_flush){
        .volume = volume,
        .request = request,
        .logged = {.guest = request->guest, .done = finish_logging},
        .committed.run = finish_flush,
    };
    if (volume->intents && cache_binding_allows_intents(volume))
        intent_stream_flush(volume->intents, &flush->logged);
    else
        journal_commit(set->txn, &flush->committed);
}

void volume_complete(struct volume *volume, struct request *request, int result)
{
    if (result == 0 && request->flags & REQUEST_FUA && request_changes_data(request))
        volume_flush(volume, request);
    else
        answer(volume, request, result == -EBADMSG ? -EIO : result);
}

static void submit(struct stage *stage, struct request *request)
{
    struct volume *volume = CONTAINER_OF(stage, struct volume, stage);
    interference_note_request(&volume->set->interference, request);
    switch (request->kind) {
    case REQUEST_READ:
        volume_read(volume, request);
        break;
    case REQUEST_WRITE:
        volume_write(volume, request);
        break;
    case REQUEST_FLUSH:
        volume_flush(volume, request);
        break;
    case REQUEST_DISCARD:
    case REQUEST_ZERO:
        volume_clear(volume, request);
        break;
    case REQUEST_STATUS:
        volume_describe(volume, request);
        break;
    }
}

static void close_stage(struct stage *stage)
{
    struct volume *volume = CONTAINER_OF(stage, struct volume, stage);
    if (--volume->users > 0)
        return;
    read_stream_end(&volume->stream);
    cache_binding_update_stream(volume);
    draft_note_idle(volume);
}

struct stage *volume_open(struct volume *volume)
{
    static const struct stage_ops ops = {.submit = submit, .close = close_stage};
    struct volume_set *set = volume->set;
    if (volume->users++ > 0)
        return &volume->stage;
    volume->stage = (struct stage){
        .ops = &ops,
        .loop = set->loop,
        .size = volume_blocks(&volume->entry.map) * BLOCK_BYTES,
        .alignment = BLOCK_BYTES,
        .read_only = volume->record->flags & VOLUME_READ_ONLY,
    };
    cache_binding_update_stream(volume);
    return &volume->stage;
}

void volume_get_status(const struct volume *volume, struct volume_status *status)
{
    const struct volume_record *record = volume->record;
    *status = (struct volume_status){
        .name = record->name,
        .size_bytes = record->size_bytes,
        .mapped_bytes = record->root.mapped_blocks * BLOCK_BYTES,
        .dedup = !(record->flags & VOLUME_NO_DEDUP),
        .read_only = record->flags & VOLUME_READ_ONLY,
        .in_use = volume->users > 0,
    };
}
