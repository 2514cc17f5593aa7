/* Finds a starting pool's cache, replays its intents, and decides what to do if it is missing. */
#include "tapdisk/store/volume/volume_state.h"

#include <errno.h>
#include <stdio.h>

/* A lost intent's number must never be given to a later change. */
#define CHANGES_SKIPPED_PER_START (UINT64_C(1) << 32)

#define NAMED_VOLUMES_BYTES 300

/* What a start has learnt of its cache. */
struct start {
    struct cache_binding *binding;
    struct cache_stamp stamp;
    struct cache_reach reach;
    struct cache_reliance reliance;
    uint64_t found_changes; /* the disk's, before any replay */
    uint64_t sequence;      /* of the intent that was just applied */
    uint64_t token;
    struct error cause; /* of the cache being of no use */
};

static bool disk_is_older(const struct start *start)
{
    return max_u64(start->stamp.sequence, start->reach.committed) > start->found_changes;
}

static int note_applied(void *context)
{
    const struct start *start = context;
    struct cache_binding *binding = start->binding;
    int result = op_admit(binding->txn);
    if (!result) {
        ROOT_SET(binding->txn, changes, start->sequence);
        ROOT_SET(binding->txn, reliance, start->reliance);
    }
    return result;
}

static int apply_intent(void *context, const struct intent *intent)
{
    struct start *start = context;
    struct cache_binding *binding = start->binding;
    struct volume *volume = volume_of(catalog_find_id(binding->catalog, intent->volume));
    uint64_t bytes = (uint64_t)intent->count * BLOCK_BYTES;
    if (!volume || volume->record->flags & VOLUME_READ_ONLY || bytes == 0 ||
        bytes > REQUEST_MAX_BYTES || intent->block >= volume_blocks(&volume->entry.map) ||
        intent->count > volume_blocks(&volume->entry.map) - intent->block)
        return -EBADMSG;
    struct stage *stage = volume_open(volume);
    int result =
        stage_run(stage, REQUEST_WRITE, intent->block * BLOCK_BYTES, bytes, (void *)intent->data);
    stage_close(stage);
    start->sequence = intent->sequence;
    start->reliance.replay_sum += intent->sequence;
    return result < 0 ? result : op_run_now(binding->txn, note_applied, start);
}

static int require_same_history(struct start *start)
{
    const struct cache_binding *binding = start->binding;
    uint64_t epoch = start->reliance.epoch;
    if (epoch && (epoch == start->stamp.epoch || epoch == start->stamp.kept_epoch))
        return 0;
    if (start->stamp.sequence > start->found_changes)
        return FAIL(&start->cause, -ESTALE, "%s is newer than %s, which must be an older copy",
                    binding->device.name, binding->backing->device.name);
    if (!epoch)
        return 0;
    return FAIL(&start->cause, -ESTALE, "%s is an older copy, from before the last run of %s",
                binding->device.name, binding->backing->device.name);
}

static int replay(struct start *start)
{
    struct cache_binding *binding = start->binding;
    struct cache_reliance *reliance = &start->reliance;
    *reliance = binding->root->reliance;
    if (reliance->mark != binding->root->cache_dirty)
        *reliance = (struct cache_reliance){.mark = binding->root->cache_dirty};
    if (!reliance->replay_base)
        reliance->replay_base = binding->root->changes;
    int result = require_same_history(start);
    if (result < 0)
        return result;
    struct replay_order order = {
        .epoch = reliance->epoch,
        .sequence = binding->root->changes,
        .base = reliance->replay_base,
        .applied_sum = reliance->replay_sum,
        .apply = apply_intent,
        .context = start,
    };
    binding->state = BINDING_REPLAYING;
    space_open_reserve(binding->space, true);
    result = cache_replay(binding->cache, &order, &start->cause);
    space_open_reserve(binding->space, false);
    binding->state = BINDING_STARTING;
    return result;
}

static int open_and_replay(struct start *start)
{
    struct cache_binding *binding = start->binding;
    struct error *cause = &start->cause;
    if (binding->root->cache_token == NO_CACHE_TOKEN)
        return FAIL(cause, -ENODEV, "it was detached");
    if (!binding->device.stage)
        return binding->device.name
                   ? FAIL(cause, -ENODEV, "%s cannot be opened", binding->device.name)
                   : FAIL(cause, -ENODEV, "the configuration names no cache device");
    struct cache_setup setup = cache_binding_setup(binding, binding->root->cache_token);
    start->stamp = cache_read_stamp(&setup);
    int result = cache_open(&setup, &binding->cache, cause);
    if (result < 0) {
        binding->cache = NULL;
        /* The newer disk may yet be put back, and need it. */
        if (result == -ESTALE && disk_is_older(start))
            return FAIL(cause, -EXDEV, "%s was set up for a newer copy of %s", binding->device.name,
                        binding->backing->device.name);
        return result;
    }
    cache_set_discard(binding->cache, binding->discard);
    cache_copies_note_opened(binding);
    start->reach = cache_get_reach(binding->cache);
    result = binding->root->cache_dirty ? replay(start) : 0;
    if (result < 0)
        cache_binding_close(binding);
    return result;
}

/* It also passes the numbers that another copy of the disk has used with this cache. */
static int start_run(void *context)
{
    const struct start *start = context;
    struct cache_binding *binding = start->binding;
    int result = cache_binding_set_token(binding, start->token);
    if (result)
        return result;
    uint64_t used = max_u64(start->stamp.sequence, start->reach.written);
    uint64_t first = max_u64(binding->root->changes, used) + CHANGES_SKIPPED_PER_START;
    ROOT_SET(binding->txn, changes, first);
    ROOT_SET(binding->txn, run_start, first);
    return 0;
}

/* Only a device that was this pool's cache is erased unasked: a mistyped path must cost nothing. */
static int start_afresh(struct start *start, int failure)
{
    struct cache_binding *binding = start->binding;
    if (failure != -ESTALE && failure != -EBADMSG)
        return failure;
    log_warning("pool %s: emptying its cache: %s", binding->backing->pool_name,
                start->cause.message);
    struct cache_setup setup = cache_binding_setup(binding, binding->root->cache_token);
    int result = cache_format(&setup, &start->cause);
    if (result == 0)
        result = cache_open(&setup, &binding->cache, &start->cause);
    if (result < 0)
        binding->cache = NULL;
    return result;
}

static void tell_which_is_older(const struct start *start)
{
    const struct cache_binding *binding = start->binding;
    if (disk_is_older(start))
        log_warning("pool %s: %s is older than its cache %s, as after a restore from a copy; the "
                    "cache's later writes are not applied. If that is a mistake, stop tapdisk and "
                    "put the newer disk back",
                    binding->backing->pool_name, binding->backing->device.name,
                    binding->device.name);
    else if (start->stamp.epoch && start->stamp.sequence < start->binding->root->run_start)
        log_warning("pool %s: the cache %s is older than %s, which needs nothing from it",
                    binding->backing->pool_name, binding->device.name,
                    binding->backing->device.name);
}

static int begin_cache_run(struct start *start, uint64_t kept_epoch)
{
    struct cache_binding *binding = start->binding;
    int result = cache_begin_run(binding->cache, binding->root->changes, kept_epoch,
                                 start->found_changes, &start->cause);
    if (result < 0)
        cache_binding_close(binding);
    return result;
}

static void name_marked_volumes(const struct cache_binding *binding, char *text, size_t size)
{
    size_t length = 0;
    size_t unnamed = 0;
    for (size_t i = 0; i < binding->catalog->volume_count; i++) {
        const struct volume *volume = volume_of(binding->catalog->volumes[i]);
        if (!cache_binding_is_marked(volume))
            continue;
        if (length + 2 * sizeof(volume->record->name) > size)
            unnamed++;
        else
            length += (size_t)snprintf(text + length, size - length, "%s%s/%s", length ? ", " : "",
                                       binding->backing->pool_name, volume->record->name);
    }
    if (unnamed > 0)
        snprintf(text + length, size - length, " and %zu more", unnamed);
}

static bool any_volume_is_marked(const struct cache_binding *binding)
{
    for (size_t i = 0; i < binding->catalog->volume_count; i++)
        if (cache_binding_is_marked(volume_of(binding->catalog->volumes[i])))
            return true;
    return false;
}

static int face_loss(const struct cache_binding *binding, const struct error *cause,
                     struct error *error)
{
    if (!binding->accepts_loss) {
        char names[NAMED_VOLUMES_BYTES] = "";
        name_marked_volumes(binding, names, sizeof(names));
        return FAIL(
            error, -ENOLINK,
            "writes that were flushed to %s in the last seconds before the pool stopped "
            "may be on its cache device alone, and %s; put the right device back, or give them "
            "up with \"tap-ctl pool accept-loss\"",
            names, cause->message);
    }
    for (size_t i = 0; i < binding->catalog->volume_count; i++)
        if (cache_binding_is_marked(volume_of(binding->catalog->volumes[i])))
            log_warning("volume %s/%s may lack the writes of its last seconds",
                        binding->backing->pool_name,
                        volume_of(binding->catalog->volumes[i])->record->name);
    return 0;
}

int cache_binding_open(struct cache_binding *binding, bool complete, struct error *error)
{
    struct start start = {
        .binding = binding,
        .found_changes = binding->root->changes,
        .token = binding->root->cache_token,
        .cause = {"its writes do not fit the pool"},
    };
    int failure = open_and_replay(&start);
    if (backing_has_failed(binding->backing))
        return FAIL(error, -EIO, "%s", binding->backing->failure.message);
    if (failure < 0 && !complete && any_volume_is_marked(binding) &&
        face_loss(binding, &start.cause, error) < 0)
        return -ENOLINK;
    if (failure == 0)
        tell_which_is_older(&start);

    if (failure < 0 && start.token != NO_CACHE_TOKEN)
        start.token = cache_binding_draw_token(binding);
    int result = op_run_now(binding->txn, start_run, &start);
    if (journal_commit_now(binding->txn, error) < 0 || result < 0)
        return -EIO;
    uint64_t kept_epoch = failure == 0 && disk_is_older(&start) ? start.stamp.epoch : 0;
    if (failure < 0)
        failure = start_afresh(&start, failure);
    if (failure == 0)
        failure = begin_cache_run(&start, kept_epoch);
    bool is_missing = failure < 0 && binding->device.name;
    if (is_missing && !binding->expects_no_cache)
        log_warning("pool %s: running without its cache: %s; \"tap-ctl cache attach\" gives it one",
                    binding->backing->pool_name, start.cause.message);
    cache_binding_use(binding, binding->cache);
    if (is_missing && start.token != NO_CACHE_TOKEN)
        binding->state = BINDING_LOST;
    return 0;
}
