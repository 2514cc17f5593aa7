/* What the mover watches while it rests, and what wakes it. */
#include "tapdisk/store/mover/disorder.h"
#include "tapdisk/store/mover/mover_state.h"

#define LOOK_INTERVAL (10 * SECOND)

static uint64_t used_blocks(const struct mover *mover)
{
    const struct root_page *root = txn_root(mover->work.txn);
    return root->data_blocks + root->page_blocks;
}

/* It grows with each block that is allocated or freed. */
static uint64_t activity(const struct mover *mover)
{
    return 2 * space_allocated_blocks(mover->work.space) - used_blocks(mover);
}

/* The first write after a quiet spell starts the timer, so an idle pool has none running. */
void resting_keep_watch(struct mover *mover, bool has_changed)
{
    struct work *work = &mover->work;
    bool is_waiting = mover->mode == DEFRAG_AUTO && disorder_needs_survey(work);
    if (has_changed || is_waiting || !work_record(work)->disorder.is_known)
        timer_start(mover->jobs->loop, &mover->look, LOOK_INTERVAL);
    space_set_alarm(work->space, timer_is_running(&mover->look)
                                     ? mover->counts_at
                                     : space_allocated_blocks(work->space) + 1);
    mover->looked_at_activity = activity(mover);
}

/* If cleaning did not pay this time, it may once guests have freed some more. */
void mover_rest(struct mover *mover)
{
    const struct zones *zones = &mover->zones;
    uint64_t surplus =
        empty_blocks(zones) - min_u64(empty_blocks(zones), cleaning_threshold(zones));
    mover->counts_at = space_allocated_blocks(mover->work.space) +
                       max_u64(max_u64(surplus, SEGMENT_BLOCKS), zones->free_blocks / 64);
    mover->counted_blocks = used_blocks(mover);
    mover_drop_work(mover);
    resting_keep_watch(mover, false);
}

/* Also puts the next census off for as long as none can be needed. */
static bool census_is_due(struct mover *mover)
{
    struct work *work = &mover->work;
    uint64_t allocated = space_allocated_blocks(work->space);
    uint64_t surplus = cleaning_sure_surplus(work);
    bool seeks_are_cheap = scheduler_knows_seek_bytes(work->backing->device.scheduler) &&
                           work_seek_blocks(work) < CLEANED_SEEK_BLOCKS;
    if (mover->mode == DEFRAG_OFF || seeks_are_cheap)
        mover->counts_at = NO_ALLOCATION_LIMIT;
    else if (surplus > 0)
        mover->counts_at = allocated + surplus;
    else
        return allocated >= mover->counts_at ||
               used_blocks(mover) + SEGMENT_BLOCKS < mover->counted_blocks;
    return false;
}

void resting_consider_waking(struct mover *mover, bool is_looking)
{
    struct work *work = &mover->work;
    bool has_changed = activity(mover) != mover->looked_at_activity;
    if (mover->is_stopped || backing_has_failed(work->backing) ||
        (!mover->has_started && mover->round.phase == ROUND_NONE))
        return;
    if (loop_now(mover->jobs->loop) < mover->failed_until) {
        mover->counts_at = NO_ALLOCATION_LIMIT;
        resting_keep_watch(mover, true);
    } else if (mover->round.phase != ROUND_NONE || mover->requests.defrags ||
               mover->requests.shrinks_to || census_is_due(mover) ||
               (is_looking && mover_campaign_is_due(mover))) {
        mover_wake(mover);
    } else if (is_looking || !timer_is_running(&mover->look)) {
        resting_keep_watch(mover, has_changed || !is_looking);
    } else {
        space_set_alarm(work->space, mover->counts_at);
    }
}

void resting_look(struct timer *timer)
{
    struct mover *mover = CONTAINER_OF(timer, struct mover, look);
    if (mover->work.catalog->breaks != mover->work.recorded_breaks)
        admin_requests_record(mover);
    resting_consider_waking(mover, true);
    if (mover->work.catalog->breaks != mover->times.seen_breaks)
        mover->times.disturbed_at = loop_now(mover->jobs->loop);
    mover->times.seen_breaks = mover->work.catalog->breaks;
}

void resting_begin_watch(struct mover *mover)
{
    mover->counts_at = space_allocated_blocks(mover->work.space) + SEGMENT_BLOCKS;
    mover->counted_blocks = used_blocks(mover);
}
