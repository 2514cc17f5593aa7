#include "tapdisk/host/supervisor.h"

#include "common/memory.h"
#include "tapdisk/host/pool_review.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SHORTEST_REST SECOND
#define LONGEST_REST (30 * SECOND)

/* A pool that is refused leaves its devices free for the admin's commands nearly all the time. */
#define REST_PER_ATTEMPT 30

/* When a disk comes late, its cache is probably about to, and would be emptied by a start. */
#define CACHE_PATIENCE (5 * SECOND)

static uint64_t now(const struct supervisor *supervisor)
{
    return loop_now(supervisor->site->loop);
}

static void enter(struct supervisor *supervisor, enum pool_phase phase)
{
    supervisor->phase = phase;
    supervisor->phase_began = now(supervisor);
    pool_review(supervisor);
}

static void await_news(struct supervisor *supervisor)
{
    supervisor->has_news = false;
    loop_run_until(supervisor->site->loop, &supervisor->has_news);
}

static bool waits_for_cache(const struct supervisor *supervisor)
{
    return !supervisor->is_awaited &&
           (!supervisor->cache_missed_at ||
            now(supervisor) - supervisor->cache_missed_at < CACHE_PATIENCE);
}

static int open_pool(struct supervisor *supervisor, struct error *error)
{
    struct pool_site *site = supervisor->site;
    struct hosted_pool *hosted = &supervisor->hosted;
    pool_config_assign(&supervisor->config, &supervisor->next_config);
    hosted->needs_cache = waits_for_cache(supervisor);
    hosted->is_retry = !supervisor->is_awaited;
    bool is_free_to_change = supervisor->is_awaited && !named_pool_is_in_use(supervisor->named);
    hosted->lineage = supervisor->is_undrained && !is_free_to_change ? &supervisor->lineage : NULL;
    hosted->awaited_device = supervisor->config.backing;
    hosted->devices_opened = 0;
    supervisor->is_awaited = supervisor->is_lost = supervisor->is_fenced = false;
    enter(supervisor, PHASE_OPENING);

    pool_seat_survey(&supervisor->seat, hosted);
    supervisor->is_surveyed = true;
    while (!site->threads_are_planned)
        loop_turn(site->loop);
    int result = pool_threads_equip(site->threads, &supervisor->seat, hosted, error);
    if (result < 0)
        error_prefix(error, "pool %s", supervisor->name);
    return result < 0 ? result : hosted_pool_open(hosted, error);
}

static void serve(struct supervisor *supervisor)
{
    struct hosted_pool *hosted = &supervisor->hosted;
    pool_get_lineage(hosted->pool, &supervisor->lineage);
    supervisor->is_undrained = true;
    supervisor->is_awaited = false;
    supervisor->cache_missed_at = 0;
    /* It was removed while it opened, and whoever waits for it would put it in use. */
    if (supervisor->fate == FATE_REMOVED)
        return;
    named_pool_resume(supervisor->named, hosted->pool, hosted->backing);
    enter(supervisor, PHASE_SERVING);
    supervisor_apply_upkeep(supervisor); /* the file may have changed while it opened */
    supervisor->backing_size =
        (struct size_watch){.device = hosted->backing, .changed = pool_review_size};
    size_watch_start(supervisor->site->size_watcher, &supervisor->backing_size);
    while (!supervisor->is_lost && supervisor->fate == FATE_STAYS)
        await_news(supervisor);
    size_watch_stop(&supervisor->backing_size);
}

static void close_pool(struct supervisor *supervisor)
{
    if (!supervisor->is_lost)
        error_set(&supervisor->cause, "it is being closed");
    named_pool_suspend(supervisor->named);
    enter(supervisor, PHASE_CLOSING);
    while (supervisor->named->pool && !named_pool_let_go(supervisor->named))
        loop_turn(supervisor->site->loop);
    {
        OFF_THE_LOOPS;
        size_watch_await_stop(&supervisor->backing_size);
    }
    struct error error;
    supervisor->is_undrained = hosted_pool_close(&supervisor->hosted, &error) < 0;
    if (supervisor->is_undrained && !supervisor->is_lost)
        log_error("%s", error.message);
}

static void end_rest(struct timer *timer)
{
    CONTAINER_OF(timer, struct supervisor, rest)->has_news = true;
}

static void rest(struct supervisor *supervisor, uint64_t time)
{
    enter(supervisor, PHASE_RESTING);
    if (supervisor->is_awaited || supervisor->fate != FATE_STAYS)
        return;
    timer_start(supervisor->site->loop, &supervisor->rest, time);
    await_news(supervisor);
    timer_stop(supervisor->site->loop, &supervisor->rest);
}

static void rest_after_failure(struct supervisor *supervisor, const struct error *error)
{
    const struct hosted_pool *hosted = &supervisor->hosted;
    AUTO_FREE char *prefix = format_string("pool %s: ", supervisor->name);
    if (!supervisor->is_lost)
        error_set(&supervisor->cause, "%s", error->message + strlen(prefix));
    bool misses_cache =
        hosted->needs_cache && hosted->config->cache_device && hosted->devices_opened == 1;
    if (hosted->devices_opened == 0)
        supervisor->cache_missed_at = 0;
    else if (misses_cache && !supervisor->cache_missed_at)
        supervisor->cache_missed_at = supervisor->phase_began;
    bool was_refused = hosted->devices_opened > 0 && !misses_cache && !supervisor->is_lost;
    uint64_t time =
        was_refused ? (now(supervisor) - supervisor->phase_began) * REST_PER_ATTEMPT : 0;
    rest(supervisor, clamp_u64(time, SHORTEST_REST, LONGEST_REST));
}

static void supervise(struct coroutine *coroutine)
{
    struct supervisor *supervisor = CONTAINER_OF(coroutine, struct supervisor, coroutine);
    while (supervisor->fate == FATE_STAYS) {
        struct error error;
        supervisor->last_result = open_pool(supervisor, &error);
        if (supervisor->last_result < 0) {
            rest_after_failure(supervisor, &error);
            continue;
        }
        serve(supervisor);
        close_pool(supervisor);
        /* A device that fails whenever it is used must not keep the host busy. */
        if (supervisor->is_lost)
            rest(supervisor, SHORTEST_REST);
    }
    supervisor->phase = PHASE_ENDED;
    timer_stop(supervisor->site->loop, &supervisor->review);
    pool_seat_leave(&supervisor->seat);
    if (supervisor->fate == FATE_REMOVED) {
        volumes_remove_pool(supervisor->named);
        supervisor->named = NULL;
    }
}

static void review_on_time(struct timer *timer)
{
    pool_review(CONTAINER_OF(timer, struct supervisor, review));
}

struct supervisor *supervisor_new(struct pool_site *site, const struct pool_config *config)
{
    struct supervisor *supervisor = NEW(struct supervisor);
    supervisor->coroutine.run = supervise;
    int result = coroutine_start(site->loop, &supervisor->coroutine);
    if (result < 0) {
        free(supervisor);
        errno = -result;
        return NULL;
    }
    supervisor->site = site;
    supervisor->seat.name = supervisor->name = copy_string(config->name);
    supervisor->hosted = (struct hosted_pool){
        .config = &supervisor->config, .inventory = site->inventory, .monitors_devices = true};
    supervisor->is_awaited = true;
    supervisor->review.fire = review_on_time;
    supervisor->rest.fire = end_rest;
    error_set(&supervisor->cause, "it is being opened");
    supervisor->named = volumes_add_pool(site->volumes, (struct named_pool){
                                                            .name = supervisor->name,
                                                            .trouble = POOL_UNAVAILABLE,
                                                            .reason = supervisor->cause,
                                                        });
    supervisor_configure(supervisor, config);
    return supervisor;
}

bool supervisor_has_ended(const struct supervisor *supervisor)
{
    return !supervisor->coroutine.is_running && !supervisor->cache_finder.coroutine.is_running;
}

void supervisor_free(struct supervisor *supervisor)
{
    if (supervisor->named)
        volumes_remove_pool(supervisor->named);
    pool_config_clear(&supervisor->config);
    pool_config_clear(&supervisor->next_config);
    free(supervisor->name);
    free(supervisor);
}

void supervisor_configure(struct supervisor *supervisor, const struct pool_config *config)
{
    supervisor->hosted.host = supervisor->site->config;
    if (config)
        pool_config_assign(&supervisor->next_config, config);
}

bool supervisor_apply_upkeep(struct supervisor *supervisor)
{
    struct pool_settings *held = &supervisor->config.settings;
    const struct pool_settings *next = &supervisor->next_config.settings;
    if (supervisor->phase != PHASE_SERVING ||
        (held->defrag == next->defrag && held->discard == next->discard))
        return false;
    held->defrag = next->defrag;
    held->discard = next->discard;
    pool_set_upkeep(supervisor->hosted.pool, held->defrag, held->discard);
    return true;
}

void supervisor_note_cache(struct supervisor *supervisor, const struct pool_config *config)
{
    pool_config_assign_cache(&supervisor->config, config);
    pool_config_assign_cache(&supervisor->next_config, config);
    pool_review(supervisor);
}

void supervisor_forget_cache(struct supervisor *supervisor)
{
    supervisor_note_cache(supervisor,
                          &(struct pool_config){.settings = supervisor->config.settings});
}

void supervisor_set_fate(struct supervisor *supervisor, enum pool_fate fate)
{
    supervisor->fate = fate;
    supervisor->has_news = true;
    /* At once, so that no guest comes to use it. */
    if (fate != FATE_STAYS && supervisor->phase == PHASE_SERVING)
        named_pool_suspend(supervisor->named);
}

void supervisor_retry(struct supervisor *supervisor)
{
    supervisor->cache_finder.next_look = 0;
    if (supervisor->phase != PHASE_SERVING)
        supervisor->is_awaited = supervisor->has_news = true;
}

bool supervisor_is_busy(const struct supervisor *supervisor)
{
    if (supervisor->fate != FATE_STAYS)
        return supervisor->coroutine.is_running;
    return supervisor->phase != PHASE_SERVING &&
           (supervisor->phase != PHASE_RESTING || supervisor->is_awaited);
}

unsigned supervisor_seconds_held_up(const struct supervisor *supervisor)
{
    uint64_t blocked_since = supervisor->coroutine.blocked_since;
    if (blocked_since)
        return (unsigned)((now(supervisor) - blocked_since) / SECOND);
    return supervisor->hosted.backing ? device_silent_seconds(supervisor->hosted.backing) : 0;
}
