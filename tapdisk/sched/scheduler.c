/*
 * When the next turn may go; turn_order.c says whose it is. The device is given just enough to stay
 * busy, so that the waiting happens here, where weights count:
 *
 * - A read, write or command needs one of `depth` places.
 * - An append needs room in the backlog. Room that a long write frees is handed out gradually,
 *   since a burst would take every guest's whole queue alike.
 * - A guest that has appended all it had is probably waiting for a flush, where no weight counts.
 *   Until it is due back, those who are ahead of it only keep the device from idling.
 * - While the next turn waits, so do all behind it. The device is busy then.
 *
 * Now and then the device is probed: it is left to drain (PROBE_DRAINING) and given one turn alone
 * (PROBE_ALONE), which shows what a turn costs. Either step is given up if it takes too long.
 * A turn that hangs gives up its place, so that it stalls only its own guest.
 */
#include "tapdisk/sched/scheduler.h"

#include "common/memory.h"
#include "policy/sched/device_profile.h"
#include "tapdisk/sched/turn_order.h"

#include <assert.h>
#include <math.h>
#include <stdlib.h>

/* Probes are this many latencies apart, and closer while little is known. */
#define PROBE_SPACING 200
#define PROBE_SPACING_PER_SAMPLE 4
#define PROBE_SPACING_SPREAD 7
#define PROBE_SPACING_MIN_TIME (5.0 * MILLISECOND)
#define PROBE_PATIENCE 4
#define PROBE_MIN_PATIENCE (20.0 * MILLISECOND)
#define SURVEY_TURN_TIME (25.0 * MILLISECOND)

#define OVERDUE_MIN_TIME (1.0 * SECOND)
#define OVERDUE_LATENCIES 16

/* Room is handed out this much faster than the device drains, so that the pace can rise. */
#define PACE_GAIN 1.5
#define RECENT_TIME (250 * MILLISECOND)

/* How long after its writes have drained a guest is still expected back. */
#define COMMIT_TIME (50 * MILLISECOND)

enum probe_state {
    PROBE_NONE,
    PROBE_DRAINING,
    PROBE_ALONE,
};

struct scheduler {
    struct loop *loop;
    struct turn_order order;
    struct device_profile profile;
    struct seek_cost seek_cost;
    struct task dispatch;
    struct timer timer;
    uint64_t now;
    const struct turn *granting;

    struct list in_flight; /* oldest first; neither appends nor overdue turns */
    unsigned in_flight_count;

    double latency; /* expected of the last turn granted */

    unsigned stalled_pools;
    uint64_t backlog;
    uint64_t appending; /* bytes of unfinished appends */
    double withheld;    /* room that has been freed, but not yet handed out */
    uint64_t drained;
    uint64_t backlog_at_grant;
    uint64_t backlog_time; /* in this round */
    const struct flow *awaited;
    uint64_t awaited_until;
    uint64_t backlog_moved_at;
    uint64_t contended_at;
    uint64_t lone_read_at; /* when a read last found none of its guest's turns waiting */

    enum probe_state probe;
    uint64_t probes;
    uint64_t sampled_at;
    uint64_t probe_due;      /* of the next probe, or of giving up the present step */
    const struct turn *solo; /* has had the device to itself so far */
};

static struct access access_of(const struct turn *turn)
{
    if (turn->kind == TURN_COMMAND)
        return (struct access){.kind = ACCESS_COMMAND, .seeks = true};
    return (struct access){turn->kind == TURN_READ ? ACCESS_READ : ACCESS_WRITE, turn->bytes,
                           turn->seeks};
}

static double pace(const struct scheduler *scheduler)
{
    return PACE_GAIN / scheduler->profile.append_time_per_byte;
}

/* Call it before changing what the device has to do. */
static void advance_time(struct scheduler *scheduler)
{
    uint64_t now = loop_now(scheduler->loop);
    uint64_t time = now - scheduler->now;
    scheduler->now = now;
    device_profile_note_time(&scheduler->profile, time, scheduler->in_flight_count > 0,
                             scheduler->backlog > 0);
    scheduler->backlog_time += scheduler->backlog > 0 ? time : 0;
    if (scheduler->withheld > 0)
        scheduler->withheld = fmax(scheduler->withheld - (double)time * pace(scheduler), 0);
}

static bool is_recent(const struct scheduler *scheduler, uint64_t time)
{
    return time != 0 && scheduler->now - time < RECENT_TIME;
}

static uint64_t overdue_time(const struct scheduler *scheduler)
{
    return (uint64_t)fmax(OVERDUE_MIN_TIME, OVERDUE_LATENCIES * scheduler->latency);
}

/* The functions named ..._at() return when to look again, or 0 if the turn may go now. */
static uint64_t room_in_backlog_at(const struct scheduler *scheduler)
{
    uint64_t limit = device_profile_backlog_limit(&scheduler->profile,
                                                  is_recent(scheduler, scheduler->lone_read_at));
    uint64_t taken = scheduler->backlog + scheduler->appending;
    if (taken >= limit) {
        uint64_t stuck_at = scheduler->backlog_moved_at + overdue_time(scheduler);
        return stuck_at > scheduler->now ? stuck_at : 0;
    }
    double excess = scheduler->withheld - (double)(limit - taken);
    return excess < 0 ? 0 : scheduler->now + 1 + (uint64_t)(excess / pace(scheduler));
}

static uint64_t done_awaiting_at(const struct scheduler *scheduler, const struct turn *turn)
{
    bool yields = scheduler->now < scheduler->awaited_until &&
                  flow_is_ahead(turn->flow, scheduler->awaited) &&
                  scheduler->backlog + scheduler->appending >=
                      device_profile_least_backlog(&scheduler->profile);
    return yields ? scheduler->awaited_until : 0;
}

static uint64_t free_place_at(struct scheduler *scheduler)
{
    while (scheduler->in_flight_count >= scheduler->profile.depth) {
        struct turn *oldest = CONTAINER_OF(scheduler->in_flight.next, struct turn, link);
        uint64_t overdue_at = oldest->granted_at + overdue_time(scheduler);
        if (overdue_at > scheduler->now)
            return overdue_at;
        list_remove(&oldest->link);
        scheduler->in_flight_count--;
        oldest->overdue = true;
        oldest->flow->stuck++;
    }
    return 0;
}

static void end_probe(struct scheduler *scheduler)
{
    uint64_t latencies = min_u64(PROBE_SPACING, PROBE_SPACING_PER_SAMPLE * ++scheduler->probes);
    /* An even beat could fall on the same guest's turn every time. */
    latencies += scheduler->probes % PROBE_SPACING_SPREAD;
    scheduler->probe = PROBE_NONE;
    scheduler->probe_due = scheduler->now + (uint64_t)fmax((double)latencies * scheduler->latency,
                                                           PROBE_SPACING_MIN_TIME);
}

static void start_probe_step(struct scheduler *scheduler, enum probe_state step, double expected)
{
    scheduler->probe = step;
    scheduler->probe_due =
        scheduler->now + (uint64_t)fmax(PROBE_PATIENCE * expected, PROBE_MIN_PATIENCE);
}

static bool is_idle(const struct scheduler *scheduler)
{
    return scheduler->in_flight_count == 0 && scheduler->backlog + scheduler->appending == 0;
}

/* A guest's only turn starts no probe, since that guest would feel the delay most. */
static uint64_t probe_over_at(struct scheduler *scheduler, const struct turn *turn)
{
    bool is_due = scheduler->now >= scheduler->probe_due;
    bool may_wait =
        turn->kind != TURN_APPEND && turn->flow->outstanding > 1 && scheduler->stalled_pools == 0;
    if (scheduler->probe == PROBE_NONE) {
        if (!(is_due && may_wait) && !turn->is_survey)
            return 0;
        start_probe_step(scheduler, PROBE_DRAINING,
                         scheduler->latency +
                             (double)scheduler->backlog * scheduler->profile.append_time_per_byte);
    } else if (is_due) {
        end_probe(scheduler);
        return 0;
    }
    if (scheduler->probe == PROBE_DRAINING && is_idle(scheduler)) {
        if (turn->kind == TURN_APPEND)
            scheduler->probe = PROBE_NONE;
        return 0;
    }
    return scheduler->probe_due;
}

static uint64_t may_go_at(struct scheduler *scheduler, const struct turn *turn)
{
    if (scheduler->stalled_pools > 0 && turn->kind == TURN_APPEND)
        return 0;
    uint64_t time = probe_over_at(scheduler, turn);
    if (time)
        return time;
    if (turn->kind != TURN_APPEND)
        return free_place_at(scheduler);
    time = room_in_backlog_at(scheduler);
    return time ? time : done_awaiting_at(scheduler, turn);
}

static void occupy_place(struct scheduler *scheduler, struct turn *turn)
{
    struct access access = access_of(turn);
    scheduler->latency = device_profile_latency(&scheduler->profile, &access);
    if (scheduler->probe == PROBE_DRAINING)
        start_probe_step(scheduler, PROBE_ALONE,
                         turn->is_survey ? SURVEY_TURN_TIME : scheduler->latency);

    /* More turns of a guest whose image hangs would only fill the places again. */
    if (turn->flow->stuck == 0) {
        bool wanted = scheduler->probe == PROBE_ALONE ||
                      (double)(scheduler->now - scheduler->sampled_at) >= PROBE_SPACING_MIN_TIME;
        scheduler->solo = wanted && is_idle(scheduler) ? turn : NULL;
        list_append(&scheduler->in_flight, &turn->link);
        scheduler->in_flight_count++;
    }
}

/* A guest whose whole burst could not keep the device busy is not worth waiting for. */
static void join_backlog(struct scheduler *scheduler, const struct turn *turn)
{
    struct flow *flow = turn->flow;
    scheduler->appending += turn->bytes;
    scheduler->backlog_moved_at = scheduler->now;
    uint64_t taken = scheduler->backlog + scheduler->appending;
    flow->burst = turn->bytes + (flow->burst_end > scheduler->drained ? flow->burst : 0);
    flow->burst_end = scheduler->drained + taken;
    if (!turn->guest || !list_is_empty(&flow->turns) ||
        flow->burst < device_profile_least_backlog(&scheduler->profile))
        return;
    if (scheduler->now < scheduler->awaited_until && flow_is_ahead(flow, scheduler->awaited))
        return;
    scheduler->awaited = flow;
    scheduler->awaited_until =
        scheduler->now + COMMIT_TIME +
        (uint64_t)(2 * (double)taken * scheduler->profile.append_time_per_byte);
}

static void grant(struct scheduler *scheduler, struct turn *turn)
{
    const struct device_profile *profile = &scheduler->profile;
    struct access access = access_of(turn);
    double time = turn->kind == TURN_APPEND
                      ? (double)turn->bytes * profile->append_time_per_byte
                      : device_profile_latency(profile, &access) / profile->parallelism;
    if (turn->flow != scheduler->order.slice_holder)
        scheduler->contended_at = scheduler->now;
    turn_order_take(&scheduler->order, turn, time, profile->latency[access.kind].per_seek,
                    scheduler->now);
    turn->granted_at = scheduler->now;
    turn->overdue = false;
    if (turn->kind == TURN_APPEND)
        join_backlog(scheduler, turn);
    else
        occupy_place(scheduler, turn);
    scheduler->granting = turn;
    scheduler->backlog_at_grant = scheduler->backlog;
    turn->granted(turn);
    scheduler->granting = NULL;
}

static void grant_void(struct scheduler *scheduler, struct turn *turn)
{
    turn->is_void = true;
    turn_order_skip(&scheduler->order, turn, scheduler->now);
    turn->granted(turn);
}

static void wake_by(struct scheduler *scheduler, uint64_t time)
{
    if (time && (!timer_is_running(&scheduler->timer) || scheduler->timer.due > time))
        timer_start(scheduler->loop, &scheduler->timer, time - min_u64(time, scheduler->now));
}

static void dispatch(struct task *task)
{
    struct scheduler *scheduler = CONTAINER_OF(task, struct scheduler, dispatch);
    advance_time(scheduler);
    for (struct turn *turn; (turn = turn_order_peek(&scheduler->order, scheduler->now));) {
        if (is_withdrawn(turn->withdrawn)) {
            grant_void(scheduler, turn);
            continue;
        }
        uint64_t time = may_go_at(scheduler, turn);
        if (time) {
            wake_by(scheduler, time);
            uint64_t opening = turn_order_opens_at(&scheduler->order);
            wake_by(scheduler, opening > scheduler->now ? opening : 0);
            return;
        }
        grant(scheduler, turn);
    }
    wake_by(scheduler, turn_order_opens_at(&scheduler->order));
}

static void look_again(struct scheduler *scheduler)
{
    if (scheduler->order.services.count + scheduler->order.held.count > 0)
        loop_defer(scheduler->loop, &scheduler->dispatch);
}

static void wake(struct timer *timer)
{
    look_again(CONTAINER_OF(timer, struct scheduler, timer));
}

struct scheduler *scheduler_new(struct loop *loop)
{
    struct scheduler *scheduler = NEW(struct scheduler);
    scheduler->loop = loop;
    scheduler->now = loop_now(loop);
    scheduler->dispatch.run = dispatch;
    scheduler->timer.fire = wake;
    list_init(&scheduler->in_flight);
    turn_order_init(&scheduler->order);
    device_profile_init(&scheduler->profile);
    seek_cost_init(&scheduler->seek_cost);
    return scheduler;
}

void scheduler_free(struct scheduler *scheduler)
{
    task_cancel(&scheduler->dispatch);
    timer_stop(scheduler->loop, &scheduler->timer);
    turn_order_destroy(&scheduler->order);
    free(scheduler);
}

void scheduler_add_pool(struct scheduler *scheduler, const char *pool)
{
    turn_order_add_pool(&scheduler->order, pool);
}

void scheduler_wait(struct scheduler *scheduler, struct turn *turn)
{
    advance_time(scheduler);
    turn->is_void = false;
    turn_order_add(&scheduler->order, turn, scheduler->now);
    if (turn->guest && turn->kind == TURN_READ && turn->flow->turns.next == &turn->link)
        scheduler->lone_read_at = scheduler->now;
    look_again(scheduler);
}

/* A turn that ends inside its grant never reached the device, and teaches nothing. */
static void return_unused_place(struct scheduler *scheduler, struct turn *turn)
{
    list_remove(&turn->link);
    scheduler->in_flight_count--;
    if (scheduler->probe == PROBE_ALONE)
        scheduler->probe = PROBE_DRAINING;
}

static void leave_place(struct scheduler *scheduler, struct turn *turn)
{
    struct access access = access_of(turn);
    list_remove(&turn->link);
    scheduler->in_flight_count--;
    if (turn->is_survey) {
        if (scheduler->probe == PROBE_ALONE)
            end_probe(scheduler);
        return;
    }
    if (scheduler->solo == turn) {
        scheduler->sampled_at = scheduler->now;
        device_profile_note_solo(&scheduler->profile, &access, scheduler->now - turn->granted_at);
        if (turn->kind == TURN_READ && turn->seeks)
            seek_cost_note_read(&scheduler->seek_cost, turn->bytes,
                                scheduler->now - turn->granted_at);
        scheduler->latency = device_profile_latency(&scheduler->profile, &access);
        end_probe(scheduler);
    }
    device_profile_note_finished(&scheduler->profile, &access, scheduler->in_flight_count + 1);
}

/* Returns how many of its bytes reached the device. */
static uint64_t leave_device(struct scheduler *scheduler, struct turn *turn)
{
    if (turn->kind == TURN_APPEND)
        scheduler->appending -= turn->bytes;
    else if (turn == scheduler->granting && list_is_linked(&turn->link))
        return_unused_place(scheduler, turn);
    else if (turn->overdue)
        turn->flow->stuck--;
    else if (list_is_linked(&turn->link))
        leave_place(scheduler, turn);
    if (scheduler->solo == turn)
        scheduler->solo = NULL;
    /* Zeroes and duplicates that a pool has taken in cost a shared storage nothing. */
    bool is_known = turn->kind == TURN_APPEND && turn == scheduler->granting;
    return is_known ? scheduler->backlog - scheduler->backlog_at_grant : turn->paid;
}

void scheduler_finish(struct scheduler *scheduler, struct turn *turn)
{
    advance_time(scheduler);
    uint64_t used = turn->is_void ? 0 : leave_device(scheduler, turn);
    turn_order_finish(&scheduler->order, turn, used, scheduler->now);
    look_again(scheduler);
}

void scheduler_add_backlog(struct scheduler *scheduler, uint64_t bytes)
{
    /* A grant adds its blocks one by one, and the clock was read just before it. */
    if (!scheduler->granting)
        advance_time(scheduler);
    scheduler->backlog += bytes;
    scheduler->solo = NULL;
}

void scheduler_remove_backlog(struct scheduler *scheduler, uint64_t bytes)
{
    assert(bytes <= scheduler->backlog);
    advance_time(scheduler);
    scheduler->backlog -= bytes;
    scheduler->drained += bytes;
    scheduler->backlog_moved_at = scheduler->now;
    device_profile_note_drained(&scheduler->profile, bytes);
    if (is_recent(scheduler, scheduler->contended_at))
        scheduler->withheld =
            fmin(scheduler->withheld + (double)bytes,
                 (double)device_profile_backlog_limit(&scheduler->profile, false));
    look_again(scheduler);
}

void scheduler_note_stall(struct scheduler *scheduler, bool has_stalled)
{
    assert(has_stalled || scheduler->stalled_pools > 0);
    scheduler->stalled_pools += has_stalled ? 1 : -1U;
    look_again(scheduler);
}

void scheduler_note_urgency(struct scheduler *scheduler, bool is_urgent)
{
    advance_time(scheduler);
    turn_order_note_urgency(&scheduler->order, is_urgent, scheduler->now);
    look_again(scheduler);
}

void scheduler_begin_round(struct scheduler *scheduler, const char *storage,
                           const struct service_quotas *grants)
{
    advance_time(scheduler);
    scheduler->backlog_time = 0;
    turn_order_begin_round(&scheduler->order, storage, grants, scheduler->now);
    look_again(scheduler);
}

void scheduler_add_usage(struct scheduler *scheduler, const char *storage,
                         struct service_quotas *report)
{
    advance_time(scheduler);
    turn_order_add_usage(&scheduler->order, storage, scheduler->backlog_time, report,
                         scheduler->now);
}

uint64_t scheduler_seek_bytes(const struct scheduler *scheduler)
{
    return scheduler->seek_cost.bytes;
}

bool scheduler_knows_seek_bytes(const struct scheduler *scheduler)
{
    return scheduler->seek_cost.is_surveyed;
}

void scheduler_note_survey(struct scheduler *scheduler, struct timed_burst scattered,
                           struct timed_burst streamed)
{
    seek_cost_note_survey(&scheduler->seek_cost, scattered, streamed);
}

void scheduler_get_status(const struct scheduler *scheduler, struct scheduler_status *status)
{
    *status = (struct scheduler_status){
        .depth = scheduler->profile.depth,
        .bytes_per_second = (uint64_t)scheduler->profile.bytes_per_second,
        .turns_per_second = (uint64_t)scheduler->profile.turns_per_second,
        .backlog_bytes = scheduler->backlog,
    };
}
