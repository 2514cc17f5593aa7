#include "tapdisk/host/pool_set.h"

#include "common/memory.h"
#include "common/run_dir.h"
#include "tapdisk/cache/watchdog.h"

#include <errno.h>
#include <string.h>

#define POLL_TIME (2 * MILLISECOND)

/* At the start, the others wait this long for a device that is silent, and for a long recovery. */
#define SILENCE_SECONDS 2
#define RECOVERY_PATIENCE (10 * SECOND)

/* For a command that keeps a pool from closing, and a hung cache, which is given up before. */
#define CLOSING_SECONDS (WATCHDOG_SECONDS + 5)

struct supervisor *pool_set_next(struct pool_set *set, struct supervisor *previous)
{
    struct list *link = previous ? previous->link.next : set->supervisors.next;
    return link == &set->supervisors ? NULL : CONTAINER_OF(link, struct supervisor, link);
}

struct supervisor *pool_set_find(struct pool_set *set, const char *name)
{
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        if (each->named && strcmp(each->name, name) == 0)
            return each;
    return NULL;
}

int pool_set_add(struct pool_set *set, const struct pool_config *config, struct error *error)
{
    struct supervisor *supervisor = supervisor_new(&set->site, config);
    if (!supervisor)
        return FAIL(error, -EAGAIN,
                    "pool %s: cannot start a thread: %s; raise tapdisk's resource limits",
                    config->name, strerror(errno));
    list_append(&set->supervisors, &supervisor->link);
    return 0;
}

void pool_set_tidy(struct pool_set *set)
{
    LIST_EACH (link, &set->supervisors) {
        struct supervisor *supervisor = CONTAINER_OF(link, struct supervisor, link);
        if (supervisor_has_ended(supervisor)) {
            list_remove(link);
            supervisor_free(supervisor);
        }
    }
}

static bool is_surveying(struct pool_set *set)
{
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        if (!each->is_surveyed && supervisor_seconds_held_up(each) < SILENCE_SECONDS)
            return true;
    return false;
}

static void plan_threads(struct pool_set *set)
{
    while (is_surveying(set))
        loop_run_for(set->site.loop, POLL_TIME);
    AUTO_FREE struct pool_seat **seats =
        allocate_zeroed(set->site.config->pool_count, sizeof(struct pool_seat *));
    size_t count = 0;
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        seats[count++] = &each->seat;
    pool_threads_plan(set->site.threads, seats, count);
    set->site.threads_are_planned = true;
}

int pool_set_start(struct pool_set *set, struct error *error)
{
    const struct host_config *config = set->site.config;
    list_init(&set->supervisors);
    set->site.size_watcher = size_watcher_new(set->site.loop);
    inventory_set_config(set->site.inventory, config);
    int result = 0;
    for (size_t i = 0; result == 0 && i < config->pool_count; i++)
        result = pool_set_add(set, &config->pools[i], error);
    plan_threads(set);
    return result;
}

static bool is_on_first_attempt(const struct supervisor *supervisor)
{
    return supervisor_is_busy(supervisor) && !supervisor->hosted.is_retry;
}

static bool is_silent(const struct supervisor *supervisor)
{
    const struct device *cache = supervisor->hosted.cache;
    return supervisor_seconds_held_up(supervisor) >= SILENCE_SECONDS ||
           (cache && device_silent_seconds(cache) >= SILENCE_SECONDS);
}

bool pool_set_await_start(struct pool_set *set, bool needs_one, const bool *interrupted)
{
    struct loop *loop = set->site.loop;
    for (uint64_t began = loop_now(loop);; loop_run_for(loop, POLL_TIME)) {
        bool is_any_open = list_is_empty(&set->supervisors);
        bool is_any_opening = false;
        bool is_any_worth_waiting_for = false;
        for (struct supervisor *each = NULL; (each = pool_set_next(set, each));) {
            is_any_open |= each->phase == PHASE_SERVING;
            is_any_opening |= is_on_first_attempt(each);
            is_any_worth_waiting_for |= is_on_first_attempt(each) && !is_silent(each) &&
                                        loop_now(loop) - began < RECOVERY_PATIENCE;
        }
        if (*interrupted ||
            !(needs_one && !is_any_open ? is_any_opening : is_any_worth_waiting_for))
            return is_any_open;
    }
}

static bool is_worth_closing(const struct supervisor *supervisor)
{
    const struct device *cache = supervisor->hosted.cache;
    uint64_t seconds = (loop_now(supervisor->site->loop) - supervisor->phase_began) / SECOND;
    if (!supervisor->coroutine.is_running)
        return false;
    if (supervisor->phase == PHASE_OPENING)
        return !is_silent(supervisor);
    bool is_held =
        supervisor->phase == PHASE_CLOSING && supervisor->named && supervisor->named->pool;
    return supervisor_seconds_held_up(supervisor) < DEVICE_STALL_SECONDS &&
           !(cache && device_silent_seconds(cache) >= CLOSING_SECONDS) &&
           !(is_held && seconds >= CLOSING_SECONDS);
}

static bool is_any_worth_closing(struct pool_set *set)
{
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        if (is_worth_closing(each))
            return true;
    return false;
}

bool pool_set_close(struct pool_set *set)
{
    set->is_stopping = true;
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        if (each->named)
            supervisor_set_fate(each, FATE_STOPPED);
    while (is_any_worth_closing(set))
        loop_run_for(set->site.loop, POLL_TIME);

    bool all_drained = true;
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));) {
        if (each->named && each->is_undrained) {
            log_error("pool %s was not closed cleanly; writes that guests have not flushed are in "
                      "%s alone, so start tapdisk again before a reboot",
                      each->name, run_dir());
            all_drained = false;
        }
    }
    return all_drained;
}

bool pool_set_is_stuck(struct pool_set *set)
{
    for (struct supervisor *each = NULL; (each = pool_set_next(set, each));)
        if (!supervisor_has_ended(each))
            return true;
    return false;
}

void pool_set_free(struct pool_set *set)
{
    pool_set_tidy(set);
    size_watcher_free(set->site.size_watcher);
    inventory_set_config(set->site.inventory, NULL);
    host_config_free(set->site.config);
}
