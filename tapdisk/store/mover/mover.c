/* Wakes the mover, takes it from step to step under the throttle, and lays it to rest again. */
#include "common/memory.h"
#include "tapdisk/sched/seek_survey.h"
#include "tapdisk/store/mover/disorder.h"
#include "tapdisk/store/mover/mover_state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define MEMORY_SHARE 8
#define TURN_TIME (40 * MILLISECOND)
#define TURN_STEPS 64
#define PAUSE_AFTER_FAILURE (600 * SECOND)

/* The mover works to stay this far ahead of the guests whom it paces. */
#define LEAD_BLOCKS (2 * (uint64_t)SEGMENT_BLOCKS)

static struct mover *mover_of(const struct background_job *job)
{
    return CONTAINER_OF(job, struct mover, work.job);
}

static uint64_t present_limit(const struct mover *mover)
{
    if (!mover->pace.is_enforced || mover->round.is_cut_short)
        return NO_ALLOCATION_LIMIT;
    return pace_limit(&mover->pace,
                      mover->state == MOVER_MOVING ? round_progress(&mover->round) : 1);
}

static bool keeps_guests_waiting(const struct mover *mover)
{
    return mover->is_stopped || mover->is_pressed ||
           space_allocated_blocks(mover->work.space) + LEAD_BLOCKS >= present_limit(mover);
}

/* What the admin has asked for is held only to the scheduler's share, or it might never end. */
static bool is_urgent(const struct background_job *job)
{
    const struct mover *mover = mover_of(job);
    return keeps_guests_waiting(mover) || mover->requests.defrags || mover->requests.shrinks_to;
}

static void set_urgency(struct mover *mover, bool is_urgent)
{
    if (is_urgent != mover->has_urgent_share)
        scheduler_note_urgency(mover->work.backing->device.scheduler, is_urgent);
    mover->has_urgent_share = is_urgent;
}

static void pace_guests(struct mover *mover)
{
    uint64_t limit = present_limit(mover);
    space_set_limit(mover->work.space, limit);
    set_urgency(mover, keeps_guests_waiting(mover));
    if (limit != NO_ALLOCATION_LIMIT)
        space_set_alarm(mover->work.space, limit - min_u64(limit, LEAD_BLOCKS));
}

static void resume(struct background_job *job);

static const struct job_kind job_kinds[] = {
    [ROUND_TO_CLEAN] = {"clean", resume, true, is_urgent},
    [ROUND_TO_DEFRAG] = {"defrag", resume, true, is_urgent},
    [ROUND_TO_SHRINK] = {"shrink", resume, true, is_urgent},
};

/* Cleaning that a shrink or a defrag needs is shown as part of it. */
static void show_progress(struct mover *mover)
{
    struct job_progress *progress = &mover->progress;
    enum round_purpose shown = mover->requests.shrinks_to ? ROUND_TO_SHRINK
                               : mover->requests.defrags || mover->campaign.state != CAMPAIGN_NONE
                                   ? ROUND_TO_DEFRAG
                                   : ROUND_TO_CLEAN;
    progress->kind = job_kinds[shown].name;
    if (shown == ROUND_TO_DEFRAG && mover->campaign.state != CAMPAIGN_NONE) {
        campaign_get_progress(&mover->campaign, progress);
    } else if (shown == ROUND_TO_SHRINK && mover->state != MOVER_COUNTING) {
        progress->total_bytes = mover->shrink.first_blocks * BLOCK_BYTES;
        progress->done_bytes =
            progress->total_bytes -
            min_u64(mover->shrink.first_blocks, mover->zones.blocks_past_end) * BLOCK_BYTES;
    } else if (shown == ROUND_TO_CLEAN && mover->state == MOVER_MOVING) {
        progress->total_bytes = mover->victims.blocks * BLOCK_BYTES;
        progress->done_bytes =
            (uint64_t)(round_progress(&mover->round) * (double)progress->total_bytes);
    }
}

void mover_drop_work(struct mover *mover)
{
    round_destroy(&mover->round);
    victims_destroy(&mover->victims);
    campaign_end(&mover->campaign);
    zones_destroy(&mover->zones);
    work_destroy(&mover->work);
    pager_reclaim(mover->work.txn, mover->lent_memory);
    mover->lent_memory = mover->most_moves = 0;
    mover->pace = (struct pace){0};
    mover->is_cleaning = mover->is_pressed = false;
    mover->state = MOVER_RESTING;
    space_set_limit(mover->work.space, NO_ALLOCATION_LIMIT);
    set_urgency(mover, false);
    job_end(&mover->work.job);
}

static void begin_census(struct mover *mover)
{
    mover->state = MOVER_COUNTING;
    mover->work.seek_blocks = work_seek_blocks(&mover->work);
    victims_destroy(&mover->victims);
    if (zones_prepare(&mover->zones, &mover->work))
        campaign_end(&mover->campaign);
    census_begin(&mover->zones);
    mover->census_is_outdated = false;
}

void mover_set_end(struct mover *mover, uint64_t segment)
{
    space_set_end(mover->work.space, segment);
    mover->census_is_outdated = true;
}

static void give_up(struct mover *mover, int failure)
{
    struct backing *backing = mover->work.backing;
    struct error cause;
    if (backing_has_failed(backing)) {
        /* What was asked for stays on record, and a round's segments stay withheld. */
        backing_refuse(backing, &cause);
        admin_requests_fail_calls(mover, -EIO, cause.message);
        mover_drop_work(mover);
        return;
    }
    bool has_no_room = failure == -ENOSPC && (mover->round.phase == ROUND_PLACING_LOG ||
                                              mover->round.copier.state == COPIER_PLACING);
    if (has_no_room)
        error_set(&cause, "the pool is too full to make room for copies");
    else
        error_set(&cause, "cannot write to %s: %s", backing->device.name, strerror(-failure));
    if (!has_no_room && !mover->requests.defrags && !mover->requests.shrinks_to)
        log_warning("pool %s: the mover pauses for ten minutes: %s", backing->pool_name,
                    cause.message);
    admin_requests_end_defrag(mover, failure, cause.message);
    admin_requests_end_shrink(mover, failure, cause.message);
    mover->failed_until = loop_now(backing->loop) + PAUSE_AFTER_FAILURE;
    mover_drop_work(mover);
    space_release_withheld(mover->work.space);
    resting_keep_watch(mover, true);
}

static void end_round(struct mover *mover)
{
    if (mover->purpose == ROUND_TO_DEFRAG && mover->campaign.state != CAMPAIGN_NONE)
        campaign_end_round(&mover->campaign, &mover->round);
    round_destroy(&mover->round);
    space_release_withheld(mover->work.space);
}

/* A part has finished. */
static void move_on(struct mover *mover)
{
    enum mover_state state = mover->state;
    if (state == MOVER_COUNTING && !mover->census_is_outdated) {
        mover->is_pressed = false;
        mover->state = mover->has_started ? mover_decide(mover) : MOVER_RESTING;
        if (mover->state != MOVER_COUNTING)
            return;
    } else if (state == MOVER_SURVEYING) {
        campaign_advance(&mover->campaign);
        if (mover->campaign.state == CAMPAIGN_RECORDING)
            return;
        if (mover->campaign.state == CAMPAIGN_NONE)
            mover_finish_campaign(mover);
    } else if (state == MOVER_MOVING) {
        end_round(mover);
    } else if (state == MOVER_SHRINKING) {
        admin_requests_end_shrink(mover, 0, NULL);
    }
    begin_census(mover);
}

static void take_step_result(struct work *work, int result)
{
    struct mover *mover = CONTAINER_OF(work, struct mover, work);
    if (mover->state == MOVER_MOVING)
        result = round_advance(&mover->round, result);
    if (result < 0) {
        give_up(mover, result);
        return;
    }
    if (result == 0)
        move_on(mover);
    if (mover->state == MOVER_RESTING) {
        mover_rest(mover);
        return;
    }
    pace_guests(mover);
    show_progress(mover);
    /* Most steps are too short to be worth a rest of their own. */
    if (loop_now(mover->jobs->loop) - mover->turn_began < TURN_TIME &&
        ++mover->turn_steps < TURN_STEPS)
        timer_start(mover->jobs->loop, &mover->next_step, 0);
    else
        job_rest(&work->job);
}

static void finish_probing(struct task *task)
{
    work_end_step(CONTAINER_OF(task, struct work, task), 0);
}

static void probe(struct work *work)
{
    const struct layout *layout = &work->backing->layout;
    struct segment_offset last = {max_u64(txn_root(work->txn)->opened_segments, 1) - 1, 0};
    uint64_t first = block_address(layout, (struct segment_offset){0});
    work->task.run = finish_probing;
    seek_survey_start(work->backing->device.scheduler, work->backing->device.stage,
                      first * BLOCK_BYTES, (block_address(layout, last) - first) * BLOCK_BYTES,
                      &work->task);
}

static void step(struct timer *timer)
{
    struct mover *mover = CONTAINER_OF(timer, struct mover, next_step);
    bool is_unwanted = !mover_round_is_wanted(mover);
    if (mover->state == MOVER_MOVING && (mover->is_stopped || is_unwanted))
        round_cut_short(&mover->round);
    if (mover->state == MOVER_SURVEYING && (mover->is_pressed || is_unwanted))
        begin_census(mover);

    if (mover->is_stopped && round_may_stop(&mover->round))
        mover_drop_work(mover);
    else if (mover->state == MOVER_PROBING)
        probe(&mover->work);
    else if (mover->state == MOVER_COUNTING)
        census_step(&mover->zones);
    else if (mover->state == MOVER_SURVEYING)
        campaign_step(&mover->campaign);
    else if (mover->state == MOVER_MOVING)
        round_step(&mover->round);
    else
        shrink_step(&mover->shrink, &mover->work);
}

static void resume(struct background_job *job)
{
    struct mover *mover = mover_of(job);
    mover->turn_began = loop_now(mover->jobs->loop);
    mover->turn_steps = 0;
    step(&mover->next_step);
}

void mover_wake(struct mover *mover)
{
    struct work *work = &mover->work;
    timer_stop(mover->jobs->loop, &mover->look);
    space_set_alarm(work->space, NO_ALLOCATION_LIMIT);
    if (mover->round.phase != ROUND_NONE)
        mover->state = MOVER_MOVING;
    else if (scheduler_knows_seek_bytes(work->backing->device.scheduler))
        begin_census(mover);
    else
        mover->state = MOVER_PROBING;
    /* Guests may be about to run out of empty segments, and a census is short. */
    if (mover->state != MOVER_MOVING && space_allocated_blocks(work->space) >= mover->counts_at) {
        mover->is_pressed = true;
        mover->pace = pace_before_census(work);
        pace_guests(mover);
    }
    mover->progress = (struct job_progress){0};
    job_begin(mover->jobs, &work->job, &job_kinds[ROUND_TO_CLEAN], &mover->progress);
    show_progress(mover);
    job_rest(&work->job);
}

static void attend(struct task *task)
{
    struct mover *mover = CONTAINER_OF(task, struct mover, attention);
    if (mover->state == MOVER_RESTING)
        resting_consider_waking(mover, false);
    else if (is_urgent(&mover->work.job)) {
        set_urgency(mover, keeps_guests_waiting(mover));
        job_hurry(&mover->work.job);
    }
}

void mover_attend(struct mover *mover)
{
    if (!mover->is_stopped)
        loop_defer(mover->jobs->loop, &mover->attention);
}

static void note_alarm(struct space_mover *hooks)
{
    struct mover *mover = CONTAINER_OF(hooks, struct mover, hooks);
    if (mover->state != MOVER_RESTING && !mover->pace.is_enforced) {
        mover->is_pressed = true;
        if (mover->purpose == ROUND_TO_DEFRAG && mover->campaign.purpose != CAMPAIGN_ASKED)
            round_cut_short(&mover->round);
    }
    mover_attend(mover);
}

static void note_starvation(struct space_mover *hooks)
{
    struct mover *mover = CONTAINER_OF(hooks, struct mover, hooks);
    /* The round may itself be waiting for room. */
    if (!mover->round.is_cut_short)
        op_wake_blocked(mover->work.txn);
    mover->is_pressed = true;
    round_cut_short(&mover->round);
    mover_attend(mover);
}

static uint64_t find_copy(struct space_mover *hooks, uint64_t address)
{
    struct mover *mover = CONTAINER_OF(hooks, struct mover, hooks);
    const struct block_move *move =
        mover->round.phase >= ROUND_SWAPPING ? moves_find(&mover->work.moves, address) : NULL;
    return move && move_has_copy(move) ? move->to : 0;
}

struct mover *mover_new(struct jobs *jobs, struct dedup *dedup,
                        const struct pool_settings *settings)
{
    struct mover *mover = NEW(struct mover);
    mover->work = (struct work){
        .backing = jobs->backing,
        .txn = jobs->txn,
        .space = jobs->space,
        .catalog = jobs->catalog,
        .dedup = dedup,
        .binding = volume_set_binding(jobs->set),
        .stepped = take_step_result,
    };
    mover->jobs = jobs;
    mover->hooks = (struct space_mover){note_alarm, note_starvation, find_copy};
    mover->mode = settings->defrag;
    mover->wanted_memory = settings->memory / MEMORY_SHARE;
    mover->attention.run = attend;
    mover->look.fire = resting_look;
    mover->next_step.fire = step;
    admin_requests_init(mover);
    space_set_mover(jobs->space, &mover->hooks);
    return mover;
}

void mover_free(struct mover *mover)
{
    free(mover);
}

/* Another release or a repair has had the pool, and may have changed anything. */
static int renew_record(void *part)
{
    struct work *work = part;
    uint64_t tenure = work->backing->record.tenure;
    int result = work_record(work)->tenure == tenure ? 0 : op_admit(work->txn);
    struct mover_record record = {.tenure = tenure,
                                  .disorder.is_known = txn_root(work->txn)->data_blocks == 0};
    if (!result && work_record(work)->tenure != tenure)
        ROOT_SET(work->txn, mover, record);
    return result;
}

int mover_load(struct mover *mover, struct error *error)
{
    struct work *work = &mover->work;
    const struct mover_record *record = work_record(work);
    if (op_run_now(work->txn, renew_record, work) < 0)
        return backing_refuse(work->backing, error);
    int result = round_resume(&mover->round, work, error);
    mover->requests.defrags = record->is_asked_to_defrag;
    mover->requests.shrinks_to = min_u64(record->shrinks_to, work->backing->layout.segment_count);
    return result;
}

/* The cache's writes have been applied by now, wherever there was room for them. */
void mover_start(struct mover *mover)
{
    mover->has_started = true;
    if (mover->requests.shrinks_to)
        mover_set_end(mover, mover->requests.shrinks_to);
    resting_begin_watch(mover);
    if (mover->state == MOVER_RESTING)
        resting_consider_waking(mover, false);
}

void mover_stop(struct mover *mover)
{
    struct work *work = &mover->work;
    mover->is_stopped = true;
    task_cancel(&mover->attention);
    timer_stop(mover->jobs->loop, &mover->look);
    job_hurry(&work->job);
    if (work->catalog->breaks != work->recorded_breaks)
        admin_requests_record(mover);
    while (job_is_running(&work->job) || mover->requests.is_recording)
        loop_turn(mover->jobs->loop);
    mover_drop_work(mover);
    timer_stop(mover->jobs->loop, &mover->look);
}

void mover_note_deletion(struct mover *mover)
{
    mover_attend(mover);
}

void mover_set_mode(struct mover *mover, enum defrag_mode mode)
{
    if (mode != mover->mode)
        mover->counts_at = 0;
    mover->mode = mode;
    mover_attend(mover);
}

double mover_fragmentation(const struct mover *mover)
{
    return disorder_estimate(&mover->work);
}

uint64_t mover_moved_bytes(const struct mover *mover)
{
    return mover->work.moved_blocks * BLOCK_BYTES;
}
