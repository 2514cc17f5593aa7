#include "tapdisk/host/reload.h"

#include "common/json.h"
#include "common/memory.h"

#include <errno.h>
#include <string.h>

#define POLL_TIME (10 * MILLISECOND)

enum outcome {
    UNCHANGED,
    OPENED,
    CLOSED,
    UPDATED,
    CHANGED,

    /* The rest leave the file unfulfilled. */
    UNAVAILABLE,
    STALLED,
    IN_USE,
    CLOSING,
};

static void report_pool(json_object *report, const char *name, enum outcome outcome,
                        const char *detail)
{
    static const struct {
        const char *name;
        const char *text;
    } outcomes[] = {
        [UNCHANGED] = {"unchanged", "is unchanged"},
        [OPENED] = {"opened", "is open"},
        [CLOSED] = {"closed", "is closed"},
        [UPDATED] = {"updated", "has taken its new settings"},
        [CHANGED] = {"changed", "keeps its settings"},
        [UNAVAILABLE] = {"unavailable", "is unavailable"},
        [STALLED] = {"stalled", "is stalled"},
        [IN_USE] = {"in-use", "stays open"},
        [CLOSING] = {"closing", "has yet to close"},
    };
    AUTO_FREE char *message = format_string("pool %s %s%s%s", name, outcomes[outcome].text,
                                            detail ? ": " : "", detail ? detail : "");
    json_object *entry = json_append_object(json_get_member(report, "pools", json_type_array));
    json_set_text(entry, "name", name);
    json_set_text(entry, "outcome", outcomes[outcome].name);
    json_set_text(entry, "message", message);
    if (outcome > CHANGED && !json_get_text(report, "problem"))
        json_set_text(report, "problem", message);
    if (outcome != UNCHANGED)
        (outcome >= CHANGED ? log_warning : log_info)("reload: %s", message);
}

static struct host_config *read_file(const char *path, struct error *error)
{
    struct problems problems = {0};
    OFF_THE_LOOPS;
    struct host_config *config = host_config_load(path, &problems);
    if (!config)
        error_set(error, "%s%s; nothing has changed", problems.items[0].text,
                  problems.count > 1 ? " (\"tap-ctl config check\" lists more errors)" : "");
    problems_clear(&problems);
    return config;
}

static void await_pool(struct pool_set *set, struct supervisor *pool)
{
    while (!set->is_stopping && supervisor_is_busy(pool) &&
           supervisor_seconds_held_up(pool) <= DEVICE_STALL_SECONDS)
        loop_run_for(set->site.loop, POLL_TIME);
}

static void await_leaving_pools(struct pool_set *set)
{
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        if (each->fate != FATE_STAYS)
            await_pool(set, each);
}

static void await_pools(struct pool_set *set)
{
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        await_pool(set, each);
}

static void adopt(struct pool_set *set, struct host_config *config)
{
    host_config_free(set->site.config);
    set->site.config = config;
    inventory_set_config(set->site.inventory, config);
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        supervisor_configure(each, host_config_find_pool(config, each->name));
}

/* Before any is opened, since a pool that has been renamed needs the same devices. */
static void close_removed(struct pool_set *set, json_object *report)
{
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));) {
        if (!each->named)
            continue;
        if (host_config_find_pool(set->site.config, each->name))
            supervisor_set_fate(each, FATE_STAYS);
        else if (named_pool_is_in_use(each->named))
            report_pool(report, each->name, IN_USE,
                        "it is not in the file, but its volumes are in use; detach them, and "
                        "reload again");
        else
            supervisor_set_fate(each, FATE_REMOVED);
    }
    await_leaving_pools(set);
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        if (each->fate == FATE_REMOVED && each->named)
            report_pool(report, each->name, CLOSING, each->named->reason.message);
        else if (each->fate == FATE_REMOVED)
            report_pool(report, each->name, CLOSED,
                        each->is_undrained ? "its last writes are in its rescue file alone" : NULL);
}

static void update_and_report(json_object *report, struct supervisor *supervisor, bool was_open)
{
    bool is_updated = supervisor_apply_upkeep(supervisor);
    const struct named_pool *named = supervisor->named;
    const char *key = pool_config_difference(&supervisor->config, &supervisor->next_config);
    AUTO_FREE char *advice =
        format_string("its new \"%s\" needs %sa restart of tapdisk", key ? key : "",
                      !key || strcmp(key, "cache") != 0      ? ""
                      : supervisor->next_config.cache_device ? "\"tap-ctl cache attach\", or "
                                                             : "\"tap-ctl cache detach\", or ");
    if (named->trouble != POOL_UNTROUBLED)
        report_pool(report, named->name, named->trouble == POOL_STALLED ? STALLED : UNAVAILABLE,
                    named->reason.message);
    else if (key)
        report_pool(report, named->name, CHANGED, advice);
    else
        report_pool(report, named->name,
                    !was_open    ? OPENED
                    : is_updated ? UPDATED
                                 : UNCHANGED,
                    NULL);
}

/*
 * A lock would keep the newcomer out only until an outage. It could then win the device back first,
 * and the guests of the pool that had it would wait for ever.
 */
static int add_pool(struct pool_set *set, const struct pool_config *config, struct error *error)
{
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        if (each->named && named_pool_is_in_use(each->named) &&
            strcmp(each->next_config.backing, config->backing) == 0)
            return FAIL(error, -EBUSY, "pool %s still has %s; reload again once that has closed",
                        each->name, config->backing);
    return pool_set_add(set, config, error);
}

static void open_configured(struct pool_set *set, json_object *report)
{
    const struct host_config *config = set->site.config;
    AUTO_FREE bool *was_open = allocate_zeroed(config->pool_count, sizeof(bool));
    for (size_t i = 0; i < config->pool_count; i++) {
        struct error error;
        struct supervisor *known = pool_set_find(set, config->pools[i].name);
        was_open[i] = known && known->phase == PHASE_SERVING;
        if (known)
            supervisor_retry(known);
        else if (add_pool(set, &config->pools[i], &error) < 0)
            report_pool(report, config->pools[i].name, UNAVAILABLE, error.message);
    }
    await_pools(set);
    for (size_t i = 0; i < config->pool_count; i++) {
        struct supervisor *known = pool_set_find(set, config->pools[i].name);
        if (known)
            update_and_report(report, known, was_open[i]);
    }
}

static int refuse_if_stopping(const struct pool_set *set, struct error *error)
{
    return set->is_stopping ? FAIL(error, -ESHUTDOWN, "tapdisk is stopping") : 0;
}

static int reload(struct pool_set *set, json_object *report, struct error *error)
{
    if (!set->site.config->path)
        return FAIL(error, -EINVAL, "tapdisk has no file to read; start it with -c tapdisk.yaml");
    struct host_config *config = read_file(set->site.config->path, error);
    if (!config || refuse_if_stopping(set, error) < 0) {
        host_config_free(config);
        return -EINVAL;
    }
    log_info("reload: read %s", config->path);
    pool_set_tidy(set);
    adopt(set, config);
    close_removed(set, report);
    if (refuse_if_stopping(set, error) == 0) {
        pool_set_tidy(set);
        open_configured(set, report);
    }
    return refuse_if_stopping(set, error);
}

static void refuse(struct reload_request *request, const struct error *error)
{
    log_error("reload: %s", error->message);
    request->done(request, NULL, error);
}

static void serve_requests(struct coroutine *coroutine)
{
    struct reloader *reloader = CONTAINER_OF(coroutine, struct reloader, coroutine);
    for (struct list *link; (link = list_pop(&reloader->requests));) {
        struct reload_request *request = CONTAINER_OF(link, struct reload_request, link);
        AUTO_JSON json_object *report = json_object_new_object();
        json_set_text(report, "problem", NULL);
        json_set_array(report, "pools");
        struct error error;
        if (reload(reloader->pools, report, &error) < 0)
            refuse(request, &error);
        else
            request->done(request, report, NULL);
    }
}

void reloader_init(struct reloader *reloader, struct pool_set *pools)
{
    *reloader = (struct reloader){.pools = pools, .coroutine.run = serve_requests};
    list_init(&reloader->requests);
}

void reloader_submit(struct reloader *reloader, struct reload_request *request)
{
    int result = reloader_is_busy(reloader)
                     ? 0
                     : coroutine_start(reloader->pools->site.loop, &reloader->coroutine);
    if (result == 0) {
        list_append(&reloader->requests, &request->link);
        return;
    }
    struct error error;
    error_set(&error, "cannot start a thread: %s; raise tapdisk's resource limits",
              strerror(-result));
    refuse(request, &error);
}

bool reloader_is_busy(const struct reloader *reloader)
{
    return reloader->coroutine.is_running;
}
