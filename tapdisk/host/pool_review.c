#include "tapdisk/host/pool_review.h"

#include "common/side_loops.h"
#include "tapdisk/cache/watchdog.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define REVIEW_TIME (250 * MILLISECOND)

/* Commands are refused until the end of a stall is seen. */
#define STALLED_REVIEW_TIME (20 * MILLISECOND)

static const char *location_of(const struct device *device)
{
    return device_facts(device)->location;
}

/* In this order, so that the store concludes nothing from the errors, and no guest sees one. */
static void lose_backing(struct supervisor *supervisor, const struct error *cause)
{
    struct hosted_pool *hosted = &supervisor->hosted;
    PAUSE_SIDE_LOOPS(supervisor->site->loop);
    supervisor->cause = *cause;
    supervisor->is_lost = supervisor->has_news = true;
    named_pool_suspend(supervisor->named);
    if (hosted->pool)
        pool_abandon(hosted->pool, &supervisor->cause);
    device_give_up(hosted->backing);
}

static void lose_vanished_backing(struct supervisor *supervisor)
{
    const char *location = location_of(supervisor->hosted.backing);
    struct error cause;
    error_set(&cause,
              device_is_local(location) ? "%s fails every request; connect it again"
                                        : "the connection to %s is lost; check its server",
              location);
    lose_backing(supervisor, &cause);
}

/* A logical volume that is extended again mostly gets its data back, so guests had better wait. */
void pool_review_size(struct size_watch *watch, uint64_t size)
{
    struct supervisor *supervisor = CONTAINER_OF(watch, struct supervisor, backing_size);
    PAUSE_SIDE_LOOPS(supervisor->site->loop);
    struct pool_status status;
    pool_get_status(supervisor->hosted.pool, &status);
    if (size >= status.device_bytes || supervisor->is_lost)
        return;
    struct error cause;
    error_set(&cause,
              "%s is truncated: it has %" PRIu64 " bytes, and the pool needs at least %" PRIu64
              "; restore its size",
              location_of(watch->device), size, status.device_bytes);
    lose_backing(supervisor, &cause);
}

/* Its guests now run elsewhere, so there is nothing to wait for. */
static void accept_fence(struct supervisor *supervisor)
{
    struct error cause;
    error_set(&cause, "another host has taken %s over; stop this host's guests",
              location_of(supervisor->hosted.backing));
    PAUSE_SIDE_LOOPS(supervisor->site->loop);
    pool_abandon(supervisor->hosted.pool, &cause);
    supervisor->is_fenced = true;
}

static void review_backing(struct supervisor *supervisor)
{
    struct hosted_pool *hosted = &supervisor->hosted;
    enum device_presence presence = device_presence(hosted->backing);
    if (presence == DEVICE_LOST)
        lose_vanished_backing(supervisor);
    else if (presence == DEVICE_FENCED && hosted->pool && !supervisor->is_fenced)
        accept_fence(supervisor);
    hosted_pool_note_stall(hosted, device_silent_seconds(hosted->backing) >= DEVICE_STALL_SECONDS);
}

static void review_cache(struct supervisor *supervisor)
{
    struct hosted_pool *hosted = &supervisor->hosted;
    enum device_presence presence = device_presence(hosted->cache);
    bool is_hung = device_silent_seconds(hosted->cache) >= WATCHDOG_SECONDS;
    if (presence != DEVICE_LOST && (presence != DEVICE_PRESENT || !is_hung))
        return;
    PAUSE_SIDE_LOOPS(supervisor->site->loop);
    if (hosted->pool)
        pool_abandon_cache(hosted->pool, is_hung ? -ETIMEDOUT : -ENODEV);
    device_give_up(hosted->cache);
    device_hang_up(hosted->cache);
}

/* The device that the pool is waiting for in vain, or NULL. */
static const char *find_silent_device(const struct supervisor *supervisor)
{
    const struct hosted_pool *hosted = &supervisor->hosted;
    if (supervisor_seconds_held_up(supervisor) >= DEVICE_STALL_SECONDS)
        return supervisor->coroutine.blocked_since ? hosted->awaited_device
                                                   : location_of(hosted->backing);
    if (!hosted->cache || device_silent_seconds(hosted->cache) < DEVICE_STALL_SECONDS)
        return NULL;
    bool does_without =
        supervisor->phase == PHASE_SERVING && device_presence(hosted->cache) == DEVICE_GIVEN_UP;
    return does_without ? NULL : location_of(hosted->cache);
}

/* The new device is not the pool's yet, so nothing else tells of it. */
static bool is_held_by_cache_change(const struct supervisor *supervisor)
{
    uint64_t waited = loop_now(supervisor->site->loop) - supervisor->phase_began;
    return supervisor->phase == PHASE_CLOSING && supervisor->hosted.is_changing_cache &&
           waited >= DEVICE_STALL_SECONDS * SECOND;
}

static void log_trouble(struct supervisor *supervisor)
{
    const struct named_pool *named = supervisor->named;
    if (named->trouble == POOL_UNTROUBLED) {
        if (supervisor->trouble_was_logged)
            log_info("pool %s is served again", named->name);
        supervisor->trouble_was_logged = false;
    } else if (log_limit_allows(&supervisor->log_limit, loop_now(supervisor->site->loop))) {
        log_error("pool %s: %s (the pool is %s)", named->name, named->reason.message,
                  named->trouble == POOL_STALLED ? "stalled" : "unavailable");
        supervisor->trouble_was_logged = true;
    }
}

static void publish_trouble(struct supervisor *supervisor)
{
    struct named_pool *named = supervisor->named;
    bool is_served = supervisor->phase == PHASE_SERVING && !supervisor->is_lost;
    struct error reason = is_served ? (struct error){""} : supervisor->cause;
    const char *silent = find_silent_device(supervisor);
    const struct device *backing = supervisor->hosted.backing;
    bool is_old_news = supervisor->last_result == -ETIMEDOUT; /* the last attempt ended so */

    if (silent && backing && device_lacks_room(backing))
        error_set(&reason, "%s has no room for more writes; make room under it",
                  location_of(backing));
    else if (silent && !is_old_news)
        error_set(&reason, "%s does not answer; check the device and the way to it", silent);
    else if (is_held_by_cache_change(supervisor))
        error_set(&reason, "it waits for a cache attach or detach that hangs; check that device, "
                           "or restart tapdisk");
    enum pool_trouble trouble = !is_served ? POOL_UNAVAILABLE
                                : silent   ? POOL_STALLED
                                           : POOL_UNTROUBLED;
    if (trouble == named->trouble && strcmp(reason.message, named->reason.message) == 0)
        return;
    named->trouble = trouble;
    named->reason = reason;
    if (silent || supervisor->phase != PHASE_CLOSING || supervisor->is_lost)
        log_trouble(supervisor);
}

static void publish_warning(struct supervisor *supervisor)
{
    struct error warning = {""};
    struct error *published = &supervisor->named->warning;
    hosted_pool_is_durable(&supervisor->hosted, &warning);
    if (warning.message[0] && strcmp(warning.message, published->message) != 0)
        log_warning("pool %s: %s", supervisor->name, warning.message);
    *published = warning;
}

void pool_review(struct supervisor *supervisor)
{
    if (supervisor->hosted.backing)
        review_backing(supervisor);
    if (supervisor->hosted.cache)
        review_cache(supervisor);
    publish_trouble(supervisor);
    if (supervisor->phase == PHASE_SERVING) {
        publish_warning(supervisor);
        cache_finder_consider(supervisor);
    }
    timer_start(supervisor->site->loop, &supervisor->review,
                supervisor->named->trouble == POOL_STALLED ? STALLED_REVIEW_TIME : REVIEW_TIME);
}
