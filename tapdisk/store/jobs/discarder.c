/*
 * After each period, a pass goes over the segments that have ripened:
 *
 *   find a run, and keep new data out -> discard it -> clear its marks -> let new data in
 *
 * A run has only blocks that could be reused, so a discard can destroy nothing that a write could
 * not. It needs no flush: one that a power cut undoes costs only the space.
 *
 * A server may still carry out a discard after tapdisk has been killed, or has been told of a
 * failure. So the root page names the run's segments meanwhile, and unless the discard is known to
 * have ended, new data stays out of them a while longer, also after a restart.
 */
#include "tapdisk/store/jobs/discarder.h"

#include "common/memory.h"
#include "tapdisk/store/jobs/free_runs.h"
#include "tapdisk/store/space/damage.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* While guests write, the log may well come back to a segment, so a period is longer then. */
#define TICK (5 * SECOND)
#define TICKS_BESIDE_GUESTS 6

/* Thin devices allocate 64 KiB or more at a time, and holes that are shorter fragment a file. */
#define LEAST_RUN_BLOCKS (256 * KIB / BLOCK_BYTES)

/* Some devices do nothing else during a discard, and one that takes seconds counts as stalled. */
#define SHORT_RUN_SEGMENTS 16
#define LONG_RUN_SEGMENTS 64
#define SHORT_TURN (20 * MILLISECOND)
#define LONG_TURN SECOND

/* A segment that is being filled is tried again and again, ever less often while nothing is freed.
 */
#define PERIODS_AT_FULL_PACE 3
#define LONGEST_TICK (300 * SECOND)

#define TICKS_FOR_LATE_DISCARD 6
#define PAUSE_AFTER_FAILURE (600 * SECOND)

struct discarder {
    struct jobs *jobs;
    struct background_job job;
    struct job_progress progress;
    enum discard_mode mode;
    bool is_on; /* only while the pool serves, and not once the device has no discards */
    bool has_announced;
    bool has_complained;
    uint64_t discarded_blocks;

    struct ripening ripening;
    struct timer timer;
    uint64_t tick;
    uint64_t least_blocks;
    unsigned ticks;         /* of this period */
    unsigned quiet_periods; /* since the last free */
    uint64_t paused_until;

    uint64_t turn_began;
    struct run_search search;
    struct page_fetch fetch;
    struct metadata_op op;
    struct free_run run;
    struct request request;
    struct timer late_discard; /* while it runs, the segments of an unanswered one are held */
};

static void keep_ticking(struct discarder *discarder)
{
    if (!discarder->is_on || timer_is_running(&discarder->timer))
        return;
    uint64_t delay = discarder->tick;
    for (unsigned i = PERIODS_AT_FULL_PACE; i < discarder->quiet_periods && delay < LONGEST_TICK;
         i++)
        delay *= 2;
    timer_start(discarder->jobs->loop, &discarder->timer, delay);
}

static void note_free(void *context, uint64_t segment)
{
    struct discarder *discarder = context;
    ripening_note_free(&discarder->ripening, segment);
    if (discarder->quiet_periods > PERIODS_AT_FULL_PACE)
        timer_stop(discarder->jobs->loop, &discarder->timer);
    discarder->quiet_periods = 0;
    keep_ticking(discarder);
}

/* What a repair may yet find a use for must stay. */
static bool may_work(const struct discarder *discarder)
{
    const struct jobs *jobs = discarder->jobs;
    return discarder->is_on && !timer_is_running(&discarder->late_discard) &&
           loop_now(jobs->loop) >= discarder->paused_until && !backing_has_failed(jobs->backing) &&
           !txn_root(jobs->txn)->damage.needs_repair && damage_trusts_maps(jobs->space);
}

static bool has_work(const struct discarder *discarder)
{
    return may_work(discarder) && !run_search_is_over(&discarder->search);
}

static bool turn_goes_on(const struct discarder *discarder)
{
    uint64_t longest = job_gives_way(&discarder->job) ? SHORT_TURN : LONG_TURN;
    return has_work(discarder) && !fetch_list_has_more(&discarder->search.wanted) &&
           loop_now(discarder->jobs->loop) - discarder->turn_began < longest &&
           !checkpoint_is_behind(discarder->jobs->txn);
}

static void search_on(struct discarder *discarder);

static void let_data_in(struct metadata_op *op, int result)
{
    (void)result; /* marks that stay cost another discard */
    struct discarder *discarder = CONTAINER_OF(op, struct discarder, op);
    discarder->discarded_blocks += discarder->run.cleared_blocks;
    allocator_end_discard(discarder->jobs->space);
    if (turn_goes_on(discarder))
        search_on(discarder);
    else
        job_rest(&discarder->job);
}

static int record_segments(struct txn *txn, uint64_t first, uint64_t end)
{
    int result = op_admit(txn);
    if (!result) {
        ROOT_SET(txn, discarding_first, first);
        ROOT_SET(txn, discarding_count, end - first);
    }
    return result;
}

static int record_end(struct metadata_op *op)
{
    struct discarder *discarder = CONTAINER_OF(op, struct discarder, op);
    int result = discarder->request.result == 0
                     ? free_run_note_discarded(discarder->jobs, &discarder->run)
                     : 0;
    return result == OP_BLOCKED ? result : record_segments(op->txn, 0, 0);
}

static void await_late_discard(struct discarder *discarder)
{
    timer_start(discarder->jobs->loop, &discarder->late_discard,
                TICKS_FOR_LATE_DISCARD * discarder->tick);
}

/* The record stays until the next discard, and meanwhile costs each start such a wait. */
static void give_up_on_late_discard(struct timer *timer)
{
    allocator_end_discard(CONTAINER_OF(timer, struct discarder, late_discard)->jobs->space);
}

static bool is_refused_for_good(int cause)
{
    return cause == -EOPNOTSUPP || cause == -EEXIST;
}

static void note_refusal(struct discarder *discarder, int cause)
{
    const struct backing *backing = discarder->jobs->backing;
    const char *pool = backing->pool_name;
    const char *device = backing->device.name;
    if (is_refused_for_good(cause)) {
        discarder->is_on = false;
    } else {
        discarder->paused_until = loop_now(backing->loop) + PAUSE_AFTER_FAILURE;
        ripening_expect_all(&discarder->ripening);
        keep_ticking(discarder);
    }
    if (discarder->has_complained || backing_has_failed(backing))
        return;
    discarder->has_complained = true;
    if (cause == -EOPNOTSUPP)
        log_info("pool %s: %s takes no discards, so freed space stays allocated there", pool,
                 device);
    else if (cause == -EEXIST)
        log_info(
            "pool %s: %s was allocated in full, so it keeps its freed space; to get that back, "
            "make it sparse with \"truncate -s +1M\" and restart tapdisk",
            pool, device);
    else
        log_warning("pool %s: cannot discard freed space on %s: %s; no data is at risk, and it is "
                    "tried again now and then unless you set \"discard: off\"",
                    pool, device, strerror(-cause));
}

static void finish_discard(struct request *request)
{
    struct discarder *discarder = CONTAINER_OF(request, struct discarder, request);
    const struct backing *backing = discarder->jobs->backing;
    if (request->result < 0)
        note_refusal(discarder, request->result);
    if (request->result < 0 && !is_refused_for_good(request->result)) {
        await_late_discard(discarder);
        job_rest(&discarder->job);
        return;
    }
    /* Nothing tells a LUN or an image that was made thick on purpose from a thin one. */
    if (request->result == 0 && !discarder->has_announced) {
        discarder->has_announced = true;
        log_info("pool %s: giving freed space back to %s; set \"discard: off\" if it must stay "
                 "allocated",
                 backing->pool_name, backing->device.name);
    }
    op_start(discarder->jobs->txn, &discarder->op, record_end, let_data_in);
}

static int record_run(struct metadata_op *op)
{
    const struct free_run *run = &CONTAINER_OF(op, struct discarder, op)->run;
    return record_segments(op->txn, run->start / SEGMENT_BLOCKS,
                           divide_up(run->end, SEGMENT_BLOCKS));
}

static void submit_discard(struct metadata_op *op, int result)
{
    struct discarder *discarder = CONTAINER_OF(op, struct discarder, op);
    const struct free_run *run = &discarder->run;
    if (result < 0) {
        let_data_in(op, result);
        return;
    }
    discarder->request = block_request(REQUEST_DISCARD, free_run_address(discarder->jobs, run),
                                       run->end - run->start, NULL, finish_discard);
    discarder->request.flags = REQUEST_HOUSEKEEPING;
    stage_submit(discarder->jobs->backing->scheduled, &discarder->request);
}

static int find_run(struct metadata_op *op)
{
    struct discarder *discarder = CONTAINER_OF(op, struct discarder, op);
    uint64_t most = job_gives_way(&discarder->job) ? SHORT_RUN_SEGMENTS : LONG_RUN_SEGMENTS;
    int result;
    do
        result = run_search_step(&discarder->search, most, &discarder->run);
    while (!result && discarder->run.end == 0 && turn_goes_on(discarder));
    return result;
}

static void discard_run(struct metadata_op *op, int result)
{
    (void)result;
    struct discarder *discarder = CONTAINER_OF(op, struct discarder, op);
    const struct free_run *run = &discarder->run;
    discarder->progress.done_bytes =
        min_u64(discarder->search.next * BLOCK_BYTES, discarder->progress.total_bytes);
    if (run->end == 0)
        job_rest(&discarder->job);
    else
        op_start(op->txn, op, record_run, submit_discard);
}

static void search_on(struct discarder *discarder)
{
    op_start(discarder->jobs->txn, &discarder->op, find_run, discard_run);
}

static void finish_fetch(struct page_fetch *fetch)
{
    struct discarder *discarder = CONTAINER_OF(fetch, struct discarder, fetch);
    job_rest(&discarder->job);
}

static void resume(struct background_job *job)
{
    struct discarder *discarder = CONTAINER_OF(job, struct discarder, job);
    discarder->turn_began = loop_now(job->jobs->loop);
    if (!has_work(discarder)) {
        job_end(job);
        fetch_list_destroy(&discarder->search.wanted);
        if (ripening_has_unripe(&discarder->ripening))
            keep_ticking(discarder);
    } else if (!fetch_list_start(&discarder->search.wanted, job, &discarder->fetch, finish_fetch)) {
        search_on(discarder);
    }
}

static bool is_stopping(const struct background_job *job)
{
    return !CONTAINER_OF(job, struct discarder, job)->is_on;
}

static void begin_pass(struct discarder *discarder)
{
    static const struct job_kind discarding = {"discard", resume, true, is_stopping};
    struct jobs *jobs = discarder->jobs;
    uint64_t segments = txn_root(jobs->txn)->opened_segments;
    if (ripening_next(&discarder->ripening, 0, segments) == segments)
        return;
    discarder->search = (struct run_search){
        .jobs = jobs, .ripening = &discarder->ripening, .least_blocks = discarder->least_blocks};
    discarder->progress =
        (struct job_progress){.total_bytes = segments * SEGMENT_BLOCKS * BLOCK_BYTES};
    job_begin(jobs, &discarder->job, &discarding, &discarder->progress);
    job_rest(&discarder->job);
}

static void tick(struct timer *timer)
{
    struct discarder *discarder = CONTAINER_OF(timer, struct discarder, timer);
    bool period_is_over = ++discarder->ticks >= TICKS_BESIDE_GUESTS ||
                          interference_is_idle(discarder->jobs->interference);
    if (period_is_over) {
        discarder->ticks = 0;
        discarder->quiet_periods++;
    }
    if (period_is_over && may_work(discarder) && !job_is_running(&discarder->job)) {
        ripening_advance(&discarder->ripening);
        begin_pass(discarder);
    }
    if (ripening_has_unripe(&discarder->ripening))
        keep_ticking(discarder);
}

struct discarder *discarder_new(struct jobs *jobs, const struct pool_setup *setup)
{
    struct discarder *discarder = NEW(struct discarder);
    discarder->jobs = jobs;
    discarder->mode = setup->settings.discard;
    ripening_init(&discarder->ripening, jobs->backing->layout.segment_count);
    discarder->tick = setup->discard_tick ? setup->discard_tick : TICK;
    discarder->least_blocks =
        setup->discard_least_blocks ? setup->discard_least_blocks : LEAST_RUN_BLOCKS;
    discarder->timer.fire = tick;
    discarder->late_discard.fire = give_up_on_late_discard;
    const struct root_page *root = txn_root(jobs->txn);
    if (jobs->backing->purpose == PURPOSE_SERVE && root->discarding_count > 0 &&
        root->discarding_count <= LONG_RUN_SEGMENTS + 1 &&
        allocator_begin_discard(jobs->space, root->discarding_first, root->discarding_count))
        await_late_discard(discarder);
    return discarder;
}

void discarder_free(struct discarder *discarder)
{
    timer_stop(discarder->jobs->loop, &discarder->late_discard);
    ripening_destroy(&discarder->ripening);
    free(discarder);
}

/* Blocks may have been freed anywhere while it was off, or by an earlier run. */
void discarder_set_mode(struct discarder *discarder, enum discard_mode mode)
{
    discarder->mode = mode;
    bool is_on = mode == DISCARD_ON && discarder->jobs->backing->state == POOL_SERVING;
    if (is_on == discarder->is_on)
        return;
    discarder->is_on = is_on;
    discarder->ticks = discarder->quiet_periods = 0;
    discarder->paused_until = 0;
    timer_stop(discarder->jobs->loop, &discarder->timer);
    ripening_expect_all(&discarder->ripening);
    keep_ticking(discarder);
    job_hurry(&discarder->job);
}

void discarder_start(struct discarder *discarder)
{
    space_watch_frees(discarder->jobs->space, note_free, discarder);
    discarder_set_mode(discarder, discarder->mode);
}

void discarder_stop(struct discarder *discarder)
{
    discarder->is_on = false;
    job_hurry(&discarder->job);
    pager_fetch_cancel(&discarder->fetch);
    while (job_is_running(&discarder->job))
        loop_turn(discarder->jobs->loop);
    timer_stop(discarder->jobs->loop, &discarder->timer);
}

uint64_t discarder_bytes(const struct discarder *discarder)
{
    return discarder->discarded_blocks * BLOCK_BYTES;
}
