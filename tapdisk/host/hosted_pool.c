#include "tapdisk/host/hosted_pool.h"

#include "common/coroutine.h"
#include "common/log.h"
#include "common/memory.h"
#include "common/side_loops.h"
#include "tapdisk/host/rescue_search.h"
#include "tapdisk/host/signature.h"
#include "tapdisk/store/cache_calls.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

int hosted_pool_refuse_open_device(struct hosted_pool *hosted, const char *location,
                                   const struct device_key *identity, struct error *error)
{
    const char *role = inventory_role(hosted->inventory, identity);
    if (role)
        return FAIL(error, -EEXIST, "%s is already %s; give each its own device", location, role);
    return 0;
}

int hosted_pool_start_device(struct hosted_pool *hosted, const char *purpose, struct device *device,
                             struct pool_device *slot, struct error *error)
{
    struct stage *stage = device_stage(device);
    if (stage->alignment > BLOCK_BYTES)
        return FAIL(error, -EINVAL, "%s has sectors of %u bytes; a pool needs at most %d",
                    slot->name, stage->alignment, BLOCK_BYTES);
    inventory_move_idle_disk(hosted->inventory, device, hosted->loop);
    if (inventory_loop_for(hosted->inventory, device, hosted->loop) != hosted->loop)
        return FAIL(error, -EXDEV,
                    "%s is on a disk that another thread serves; restart tapdisk, which gives "
                    "them one, and try again",
                    slot->name);
    int result = device_start(device, hosted->loop, error);
    if (result < 0)
        return result;
    AUTO_FREE char *role = format_string("the %s device of pool %s", purpose, hosted->config->name);
    if (hosted->monitors_devices)
        device_monitor(device);
    slot->name = device_facts(device)->location;
    slot->stage = stage;
    slot->scheduler = inventory_add(hosted->inventory, device, role);
    scheduler_add_pool(slot->scheduler, hosted->config->name);
    return 0;
}

static int refuse_open_path(struct hosted_pool *hosted, const char *path, struct error *error)
{
    struct device_key identity;
    int result;
    {
        OFF_THE_LOOPS;
        result = device_identify(path, &identity, error);
    }
    return result < 0 ? result : hosted_pool_refuse_open_device(hosted, path, &identity, error);
}

static int open_location(const char *location, struct device **device, struct error *error)
{
    OFF_THE_LOOPS;
    return device_open(location, false, device, error);
}

static int claim_device(struct device *device, bool take_over, struct error *error)
{
    OFF_THE_LOOPS;
    return device_claim(device, take_over ? CLAIM_TAKE_OVER : CLAIM_SOLE, error);
}

static void close_stopped_device(struct hosted_pool *hosted, struct device *device)
{
    AUTO_FREE char *location = copy_string(device_facts(device)->location);
    hosted->awaited_device = location;
    {
        OFF_THE_LOOPS;
        device_close(device);
    }
    hosted->awaited_device = hosted->config->backing;
}

static int open_device(struct hosted_pool *hosted, const char *purpose, struct pool_device *slot,
                       struct device **opened, struct error *error)
{
    const char *location = hosted->awaited_device = slot->name;
    struct device *device;

    /* Opening a file that this process has locked would blame another. */
    int result = device_is_local(location) ? refuse_open_path(hosted, location, error) : 0;
    if (result == 0)
        result = open_location(location, &device, error);
    if (result < 0)
        return result;
    hosted->devices_opened++;
    result =
        hosted_pool_refuse_open_device(hosted, location, &device_facts(device)->identity, error);
    if (result == 0 && opened == &hosted->backing)
        result = claim_device(device, hosted->take_over, error);
    if (result == 0)
        result = hosted_pool_start_device(hosted, purpose, device, slot, error);
    if (result < 0)
        close_stopped_device(hosted, device);
    else
        *opened = device;
    return result;
}

void hosted_pool_note_stall(struct hosted_pool *hosted, bool has_stalled)
{
    if (hosted->has_stalled == has_stalled)
        return;
    PAUSE_SIDE_LOOPS(hosted->loop);
    hosted->has_stalled = has_stalled;
    scheduler_note_stall(hosted->setup.backing.scheduler, has_stalled);
}

static bool can_flush(const struct device *device, struct error *why)
{
    if (!device || !device_facts(device)->cannot_flush)
        return true;
    error_set(why,
              "%s offers neither flush nor FUA, so a power cut at its server can destroy the pool; "
              "turn them on there (for nbd-server, \"flush = true\")",
              device_facts(device)->location);
    return false;
}

/* Nothing depends on what a write-through cache holds. */
static const struct device *write_behind_cache(const struct hosted_pool *hosted)
{
    return hosted->setup.settings.cache.mode == CACHE_WRITE_BEHIND ? hosted->cache : NULL;
}

bool hosted_pool_is_durable(const struct hosted_pool *hosted, struct error *why)
{
    return can_flush(hosted->backing, why) && can_flush(write_behind_cache(hosted), why);
}

int refuse_unflushable(const struct device *device, bool force, struct error *error)
{
    struct error why;
    if (force || can_flush(device, &why))
        return 0;
    return FAIL(error, -EOPNOTSUPP, "%s, or use --force", why.message);
}

void hosted_pool_stop_device(struct hosted_pool *hosted, struct device *device)
{
    inventory_remove(hosted->inventory, device);
    stage_close(device_stage(device));
}

static void close_device(struct hosted_pool *hosted, struct device **open)
{
    struct device *device = *open;
    if (!device)
        return;
    while (!device_end_monitoring(device))
        loop_turn(hosted->loop);
    hosted_pool_note_stall(hosted, false);
    hosted_pool_stop_device(hosted, device);
    *open = NULL;
    close_stopped_device(hosted, device);
}

static int open_devices(struct hosted_pool *hosted, bool needs_cache, struct error *error)
{
    const struct pool_config *config = hosted->config;
    struct pool_setup *setup = &hosted->setup;
    *setup = (struct pool_setup){
        .name = config->name,
        .settings = config->settings,
        .backing.name = config->backing,
        .cache.name = config->cache_device,
        .hashers = hosted->hashers,
        .relabels = hosted->relabels,
        .accept_cache_loss = hosted->accept_cache_loss,
        .expects_no_cache = hosted->expects_no_cache,
    };
    int result = open_device(hosted, "backing", &setup->backing, &hosted->backing, error);
    if (result < 0 || !config->cache_device)
        return result;
    result = open_device(hosted, "cache", &setup->cache, &hosted->cache, error);

    /* An SSD can die; the other two causes are for the admin to mend. */
    if (result == 0 || result == -EEXIST || result == -EXDEV || needs_cache)
        return result;
    if (!hosted->expects_no_cache && !hosted->is_retry)
        log_warning("pool %s: the cache is out of reach: %s", config->name, error->message);
    return 0;
}

/* Passes `result` on, and names the pool in its message. */
static int close_devices(struct hosted_pool *hosted, int result, struct error *error)
{
    close_device(hosted, &hosted->backing);
    close_device(hosted, &hosted->cache);
    if (result < 0)
        error_prefix(error, "pool %s", hosted->config->name);
    return result;
}

int hosted_pool_format(struct hosted_pool *hosted, bool force, struct error *error)
{
    struct pool_setup *setup = &hosted->setup;
    int result = open_devices(hosted, true, error);
    if (result == 0)
        result = refuse_unflushable(hosted->backing, force, error);
    if (result == 0)
        result = refuse_unflushable(write_behind_cache(hosted), force, error);
    if (result == 0)
        result =
            signature_clear(&setup->backing, hosted->cache ? &setup->cache : NULL, force, error);
    if (result == 0) {
        setup->rescue_bytes = pool_rescue_bytes(&setup->settings);
        setup->rescue = memset(allocate_io_buffer(setup->rescue_bytes), 0, setup->rescue_bytes);
        result = pool_format(setup, error);
        free(setup->rescue);
    }
    return close_devices(hosted, result, error);
}

/* One allocation, which outlives a reload. */
static const char **list_pool_names(const struct hosted_pool *hosted)
{
    size_t count = hosted->host ? hosted->host->pool_count : 0;
    const char **names = allocate_zeroed(count + 1, sizeof(char *) + POOL_NAME_BYTES);
    char *text = (char *)(names + count + 1);
    for (size_t i = 0; i < count; i++, text += POOL_NAME_BYTES)
        names[i] = strncpy(text, hosted->host->pools[i].name, POOL_NAME_BYTES - 1);
    return names;
}

/* A pool that returns from an outage has its own rescue file, and takes no other. */
static int open_rescue(struct hosted_pool *hosted, struct rescue_search *search,
                       struct error *error)
{
    struct pool_setup *setup = &hosted->setup;
    struct rescue_file *rescue = &hosted->rescue;
    *search = (struct rescue_search){
        .own = rescue, .setup = setup, .device = device_facts(hosted->backing)->identity.text};
    int result = hosted->lineage ? rescue_file_open(rescue, setup->name,
                                                    pool_rescue_bytes(&setup->settings), error)
                                 : rescue_search_begin(search, error);
    setup->rescue = rescue->memory;
    setup->rescue_bytes = rescue->bytes;
    setup->rescue_path = rescue->path;
    setup->boot_id = rescue->header.boot_id;
    return result;
}

/* Unless the pool is closed cleanly, what an earlier process left may still be needed. */
static void leave_rescue_as_found(struct hosted_pool *hosted)
{
    rescue_file_close(&hosted->rescue, !hosted->rescue.is_fresh);
}

/* The rescue file stays open with the pool. */
static int open_pool(struct hosted_pool *hosted, struct error *error)
{
    struct pool_setup *setup = &hosted->setup;
    AUTO_FREE const char **names = list_pool_names(hosted);
    setup->pool_names = names;
    struct rescue_search search;
    int result = open_rescue(hosted, &search, error);
    if (result < 0)
        return result;
    if (hosted->lineage)
        result = pool_check_lineage(setup, hosted->lineage, error);
    if (result == 0)
        result = pool_open(setup, &hosted->pool, error);
    rescue_search_end(&search, result == 0);
    if (result < 0)
        leave_rescue_as_found(hosted);
    return result;
}

static int check_pool(struct hosted_pool *hosted, struct pool_check *check, struct error *error)
{
    AUTO_FREE const char **names = list_pool_names(hosted);
    hosted->setup.pool_names = names;
    struct rescue_search search;
    int result = open_rescue(hosted, &search, error);
    if (result < 0)
        return result;
    result = pool_check(&hosted->setup, check, error);
    rescue_search_end(&search, result == 0);
    leave_rescue_as_found(hosted);
    return result;
}

static int open_on_devices(struct hosted_pool *hosted, struct error *error)
{
    int result = open_pool(hosted, error);
    if (result < 0)
        return close_devices(hosted, result, error);
    if (!pool_uses_cache_device(hosted->pool))
        close_device(hosted, &hosted->cache);
    else if (device_presence(hosted->cache) == DEVICE_GIVEN_UP)
        pool_abandon_cache(hosted->pool, -ENODEV);
    return 0;
}

int hosted_pool_open(struct hosted_pool *hosted, struct error *error)
{
    int result = open_devices(hosted, hosted->needs_cache, error);
    return result < 0 ? close_devices(hosted, result, error) : open_on_devices(hosted, error);
}

int hosted_pool_check(struct hosted_pool *hosted, struct pool_check *check, struct error *error)
{
    int result = open_devices(hosted, false, error);
    return close_devices(hosted, result < 0 ? result : check_pool(hosted, check, error), error);
}

int hosted_pool_close(struct hosted_pool *hosted, struct error *error)
{
    int result = pool_close(hosted->pool, error);
    hosted->pool = NULL;
    rescue_file_close(&hosted->rescue, result < 0);
    return close_devices(hosted, result, error);
}
