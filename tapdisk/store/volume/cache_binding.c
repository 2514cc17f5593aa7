#include "tapdisk/store/volume/volume_state.h"

#include <string.h>

#define IDLE_TIME (5 * SECOND)

void cache_binding_get_status(const struct cache_binding *binding, struct cache_status *status)
{
    if (binding->cache)
        cache_get_status(binding->cache, status);
    else
        *status =
            (struct cache_status){.state = binding->state == BINDING_LOST ? "failed" : "none"};
    status->device = binding->cache ? binding->device.name : NULL;
    status->mode = binding->settings.mode;
    status->dispensable = !binding->root->cache_dirty &&
                          binding->needed_until <= journal_durable_position(binding->txn);
}

struct cache *cache_binding_cache(const struct cache_binding *binding)
{
    return binding->cache;
}

void cache_binding_follow(struct cache_binding *binding, uint64_t old_address, uint64_t new_address,
                          uint64_t checksum)
{
    if (binding->cache)
        cache_follow(binding->cache, old_address, new_address, checksum);
}

static bool has_started(const struct cache_binding *binding)
{
    return binding->state != BINDING_STARTING && binding->state != BINDING_REPLAYING;
}

static bool cache_works(const struct cache_binding *binding)
{
    struct cache_status status;
    cache_binding_get_status(binding, &status);
    return strcmp(status.state, "ok") == 0;
}

/* Clearing is safe at any time: the commit that holds it holds every earlier change too. */
static void erase_mark(struct cache_binding *binding)
{
    ROOT_SET(binding->txn, cache_dirty, 0);
    binding->needed_until = journal_open_position(binding->txn) + 1;
}

int cache_binding_clear_mark(struct cache_binding *binding)
{
    if (!binding->root->cache_dirty)
        return 0;
    int result = op_admit(binding->txn);
    if (!result)
        erase_mark(binding);
    return result;
}

int cache_binding_set_token(struct cache_binding *binding, uint64_t token)
{
    int result = op_admit(binding->txn);
    if (!result) {
        ROOT_SET(binding->txn, cache_token, token);
        erase_mark(binding);
    }
    return result;
}

uint64_t cache_binding_draw_token(struct cache_binding *binding)
{
    uint64_t token = NO_CACHE_TOKEN;
    while (token == NO_CACHE_TOKEN)
        backing_draw_random(binding->backing, &token, sizeof(token));
    return token;
}

bool cache_binding_is_marked(const struct volume *volume)
{
    uint64_t mark = volume->set->binding.root->cache_dirty;
    return mark != 0 && volume->record->cache_mark == mark;
}

/* Each mark is a new number, so clearing the root's clears every volume's. */
static int mark_volume(struct volume *volume)
{
    struct cache_binding *binding = &volume->set->binding;
    int result = op_admit(binding->txn);
    if (result)
        return result;
    if (!binding->root->cache_dirty) {
        ROOT_SET(binding->txn, changes, binding->root->changes + 1);
        ROOT_SET(binding->txn, cache_dirty, binding->root->changes);
        struct cache_reliance reliance = {.mark = binding->root->cache_dirty,
                                          .epoch = cache_epoch(binding->cache)};
        ROOT_SET(binding->txn, reliance, reliance);
    }
    PAGE_SET(binding->txn, volume->entry.map.page, volume->record->cache_mark,
             binding->root->cache_dirty);
    volume->marked_at = journal_open_position(binding->txn);
    return 0;
}

/* The pool runs on without the SSD, which is therefore stale if it ever comes back. */
static int disown_failed_cache(struct cache_binding *binding)
{
    int result = cache_binding_set_token(binding, cache_binding_draw_token(binding));
    if (result == 0 && binding->cache)
        binding->state = BINDING_LOST;
    return result;
}

static int update_mark(struct metadata_op *op)
{
    struct cache_binding *binding = CONTAINER_OF(op, struct cache_binding, marking);
    if (binding->state == BINDING_ATTACHED && !cache_works(binding))
        return disown_failed_cache(binding);
    if (!timer_is_running(&binding->idle) || !cache_works(binding))
        return cache_binding_clear_mark(binding);
    struct volume *volume = volume_of(catalog_find_id(binding->catalog, binding->volume_to_mark));
    return volume && !cache_binding_is_marked(volume) ? mark_volume(volume) : 0;
}

static void finish_marking(struct metadata_op *op, int result)
{
    (void)result;
    CONTAINER_OF(op, struct cache_binding, marking)->is_marking = false;
}

static void start_marking(struct cache_binding *binding)
{
    if (binding->is_marking || !has_started(binding))
        return;
    binding->is_marking = true;
    op_start(binding->txn, &binding->marking, update_mark, finish_marking);
}

static void check_idleness(struct timer *timer)
{
    struct cache_binding *binding = CONTAINER_OF(timer, struct cache_binding, idle);
    uint64_t idle = loop_now(binding->loop) - binding->last_flush;
    if (idle < IDLE_TIME)
        timer_start(binding->loop, timer, IDLE_TIME - idle);
    else
        start_marking(binding);
}

bool cache_binding_allows_intents(struct volume *volume)
{
    struct cache_binding *binding = &volume->set->binding;
    binding->last_flush = loop_now(binding->loop);
    if (!timer_is_running(&binding->idle))
        timer_start(binding->loop, &binding->idle, IDLE_TIME);
    if (!cache_binding_is_marked(volume)) {
        binding->volume_to_mark = volume->record->id;
        start_marking(binding);
        return false;
    }
    /* A replay may share less than the writes did, and must still fit. */
    struct cache_status status;
    cache_get_status(binding->cache, &status);
    return volume->marked_at < journal_durable_position(binding->txn) &&
           space_available(binding->space) >
               staging_capacity(binding->txn) + status.dirty_bytes / BLOCK_BYTES;
}

static void drain(void *context)
{
    struct cache_binding *binding = context;
    if (binding->cache && !cache_works(binding))
        start_marking(binding);
    journal_hurry(binding->txn);
}

void cache_binding_set_discard(struct cache_binding *binding, enum discard_mode mode)
{
    binding->discard = mode;
    if (binding->cache)
        cache_set_discard(binding->cache, mode);
}

void cache_binding_note_commit(struct cache_binding *binding)
{
    if (has_started(binding) && binding->cache)
        cache_note_committed(binding->cache, journal_durable_changes(binding->txn));
}

void cache_binding_update_stream(struct volume *volume)
{
    struct cache_binding *binding = &volume->set->binding;
    bool wanted = volume->users > 0 && has_started(binding) && binding->cache &&
                  binding->settings.mode == CACHE_WRITE_BEHIND && volume->entry.life == LIFE_NAMED;
    if (volume->intents && !wanted) {
        intent_stream_close(volume->intents);
        volume->intents = NULL;
    } else if (!volume->intents && wanted) {
        volume->intents = intent_stream_open(binding->cache);
        if (volume->last_change > journal_durable_changes(binding->txn))
            intent_stream_skip(volume->intents, volume->last_change);
    }
}

void cache_binding_use(struct cache_binding *binding, struct cache *cache)
{
    binding->cache = cache;
    binding->state = cache ? BINDING_ATTACHED : BINDING_NONE;
    cache_binding_set_discard(binding, binding->discard);
    cache_binding_note_commit(binding);
    for (size_t i = 0; i < binding->catalog->volume_count; i++)
        cache_binding_update_stream(volume_of(binding->catalog->volumes[i]));
    if (cache)
        callback_run(binding->on_attach);
}

void cache_binding_watch_attaches(struct cache_binding *binding, struct callback on_attach)
{
    binding->on_attach = on_attach;
}

void cache_binding_do_without(struct cache_binding *binding)
{
    cache_binding_use(binding, NULL);
}

void cache_binding_init(struct cache_binding *binding, struct catalog *catalog,
                        const struct pool_setup *setup)
{
    *binding = (struct cache_binding){
        .backing = catalog->backing,
        .txn = catalog->txn,
        .space = catalog->space,
        .catalog = catalog,
        .loop = catalog->backing->loop,
        .root = txn_root(catalog->txn),
        .device = setup->cache,
        .settings = setup->settings.cache,
        .discard = setup->settings.discard,
        .accepts_loss = setup->accept_cache_loss,
        .expects_no_cache = setup->expects_no_cache,
        .idle.fire = check_idleness,
    };
    cache_copies_start(binding);
}

struct cache_setup cache_setup_for(const struct backing *backing, const struct pool_device *device,
                                   const struct cache_settings *settings, uint64_t token)
{
    struct cache_setup setup = {
        .name = device->name,
        .settings = *settings,
        .ssd = device->stage,
        .ssd_scheduler = device->scheduler,
        .disk = backing->scheduled,
        .secret = &backing->superblock.secret,
        .token = token,
    };
    memcpy(setup.pool_id, backing->superblock.pool_id, sizeof(setup.pool_id));
    return setup;
}

struct cache_setup cache_binding_setup(struct cache_binding *binding, uint64_t token)
{
    struct cache_setup setup =
        cache_setup_for(binding->backing, &binding->device, &binding->settings, token);
    setup.sequence = binding->root->changes;
    setup.disk_state =
        (struct disk_state){binding->backing->found_run, binding->backing->found_number};
    setup.drain = drain;
    setup.context = binding;
    return setup;
}

void cache_binding_stop(struct cache_binding *binding)
{
    timer_stop(binding->loop, &binding->idle);
    start_marking(binding);
    while (binding->is_marking)
        loop_turn(binding->loop);
}

void cache_binding_close(struct cache_binding *binding)
{
    struct cache *cache = binding->cache;
    if (!cache)
        return;
    cache_copies_note_closing(binding);
    binding->cache = NULL;
    cache_close(cache);
}
