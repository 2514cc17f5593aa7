/* What the mover does next. Room for guests goes first, then a shrink, and then order. */
#include "common/units.h"
#include "tapdisk/store/mover/disorder.h"
#include "tapdisk/store/mover/mover_state.h"

#include <errno.h>

/* With less it could not work at all. */
#define LEAST_MOVES (2 * (uint64_t)SEGMENT_BLOCKS)
#define LEAST_SLICE_BLOCKS 32

/* With less, a round would withhold most of what guests have left. */
#define LEAST_FREE_BLOCKS (4 * (uint64_t)SEGMENT_BLOCKS)

/* The rest is for the round's log, and for guests. */
#define ORDERED_PERCENT_OF_EMPTY 75

/*
 * A few stray writes have 64 MiB rewritten, so a trickle of them could keep the disk busy for good.
 * An unasked campaign therefore waits until they have stopped, or else comes once a day.
 */
#define REST_PER_CAMPAIGN 10
#define LONGEST_CAMPAIGN_REST (4 * (3600 * SECOND))
#define LONGEST_QUIET_TIME (600 * SECOND)
#define CAMPAIGN_INTERVAL (24 * (3600 * SECOND))
#define REST_WHEN_FULL (3600 * SECOND)

/* A zone may be stuck only because guests changed the maps during the walk. */
#define SHRINK_RETRIES 3

/* Half is for the moves, and half for the slice that is being copied. */
static void borrow_memory(struct mover *mover)
{
    if (mover->most_moves)
        return;
    mover->lent_memory = pager_lend(mover->work.txn, mover->wanted_memory);
    uint64_t half = mover->lent_memory / 2;
    mover->most_moves = (uint32_t)clamp_u64(half / MOVE_BYTES, LEAST_MOVES, MOST_MOVES);
    mover->work.slice_blocks = (uint32_t)max_u64(half / BLOCK_BYTES, LEAST_SLICE_BLOCKS);
}

static bool works_unasked(const struct mover *mover)
{
    return mover->mode == DEFRAG_AUTO && space_available(mover->work.space) >= LEAST_FREE_BLOCKS;
}

static bool cleans_unasked(const struct mover *mover)
{
    return works_unasked(mover) && mover->work.seek_blocks >= CLEANED_SEEK_BLOCKS;
}

bool mover_campaign_is_due(const struct mover *mover)
{
    if (!works_unasked(mover))
        return !work_record(&mover->work)->disorder.is_known;
    const struct campaign_times *times = &mover->times;
    uint64_t now = loop_now(mover->jobs->loop);
    bool is_quiet = now - times->disturbed_at >= times->quiet_time &&
                    (mover->work.catalog->breaks == times->seen_breaks);
    /* On flash, order is not worth the wear while guests may be undoing it. */
    bool is_overdue =
        now >= times->overdue_at && (work_seek_blocks(&mover->work) >= MECHANICAL_SEEK_BLOCKS ||
                                     !work_record(&mover->work)->disorder.is_known);
    return disorder_needs_survey(&mover->work) && now >= times->rested_at &&
           (is_quiet || is_overdue);
}

void mover_finish_campaign(struct mover *mover)
{
    struct campaign *campaign = &mover->campaign;
    uint64_t now = loop_now(mover->jobs->loop);
    campaign_end(campaign);
    uint64_t rest = (now - campaign->began_at) * REST_PER_CAMPAIGN;
    /* Then it may have begun in the busy day, and the night is still to be used. */
    bool was_disturbed = mover->work.catalog->breaks != campaign->first_breaks;
    mover->times.rested_at = now + (was_disturbed ? 0 : min_u64(rest, LONGEST_CAMPAIGN_REST));
    mover->times.quiet_time = min_u64(rest, LONGEST_QUIET_TIME);
    mover->times.overdue_at = now + CAMPAIGN_INTERVAL;
    if (campaign->purpose == CAMPAIGN_ASKED)
        admin_requests_end_defrag(mover, 0, NULL);
}

static bool campaign_is_wanted(const struct mover *mover)
{
    enum campaign_purpose purpose = mover->campaign.purpose;
    if (mover->requests.defrags || purpose == CAMPAIGN_ASKED)
        return mover->requests.defrags && purpose == CAMPAIGN_ASKED;
    return mover->mode == DEFRAG_AUTO || purpose == CAMPAIGN_TO_MEASURE;
}

bool mover_round_is_wanted(const struct mover *mover)
{
    if (mover->purpose == ROUND_TO_SHRINK)
        return mover->requests.shrinks_to;
    if (mover->purpose == ROUND_TO_DEFRAG)
        return campaign_is_wanted(mover);
    return mover->mode == DEFRAG_AUTO || mover->requests.defrags || mover->requests.shrinks_to;
}

static void review_campaign(struct mover *mover)
{
    struct campaign *campaign = &mover->campaign;
    if (campaign->state != CAMPAIGN_NONE && !campaign_is_wanted(mover))
        campaign_end(campaign);
    if (campaign->state != CAMPAIGN_NONE || mover->requests.shrinks_to ||
        !(mover->requests.defrags || mover_campaign_is_due(mover)))
        return;
    borrow_memory(mover);
    campaign_begin(campaign, &mover->zones,
                   mover->requests.defrags ? CAMPAIGN_ASKED
                   : works_unasked(mover)  ? CAMPAIGN_UNASKED
                                           : CAMPAIGN_TO_MEASURE);
}

/* Guests may go down to the floor before the mover has to turn to cleaning. */
static void watch_guests(struct mover *mover, uint64_t taken_blocks)
{
    uint64_t spare = cleaning_spare(&mover->zones, mover->most_moves);
    uint64_t left =
        empty_blocks(&mover->zones) - min_u64(empty_blocks(&mover->zones), taken_blocks);
    bool cleans = cleans_unasked(mover);
    space_set_alarm(mover->work.space,
                    cleans ? space_allocated_blocks(mover->work.space) +
                                 max_u64(min_u64(spare, left * 3 / 4), SEGMENT_BLOCKS)
                           : NO_ALLOCATION_LIMIT);
}

static bool begin_cleaning(struct mover *mover, bool is_needed)
{
    struct zones *zones = &mover->zones;
    uint64_t empty = empty_blocks(zones);
    bool is_low = empty < (mover->is_cleaning ? cleaning_target(zones) : cleaning_threshold(zones));
    bool is_automatic = cleans_unasked(mover);
    bool was_fruitless = mover->is_cleaning &&
                         space_allocated_blocks(mover->work.space) + empty <= mover->cleaned_empty;
    mover->is_cleaning = false;
    if (!is_low || !(is_needed || is_automatic) || was_fruitless)
        return false;
    borrow_memory(mover);
    struct pace pace;
    if (!cleaning_plan(&mover->victims, zones, mover->most_moves, is_needed, &pace))
        return false;
    pace.is_enforced &= is_automatic;
    mover->pace = pace;
    watch_guests(mover, mover->victims.blocks);
    mover->is_cleaning = true;
    mover->cleaned_empty = pace.start + empty;
    mover->purpose = ROUND_TO_CLEAN;
    round_empty(&mover->round, &mover->work, &mover->victims,
                (uint32_t)clamp_u64(mover->victims.blocks, LEAST_MOVES, mover->most_moves));
    return true;
}

static bool retry_stuck_zones(struct mover *mover)
{
    for (uint64_t i = 0; i < mover->zones.count; i++)
        mover->zones.list[i].is_stuck = false;
    return mover->shrink.retries++ < SHRINK_RETRIES;
}

static bool begin_emptying_end(struct mover *mover)
{
    struct zones *zones = &mover->zones;
    borrow_memory(mover);
    uint64_t room = mover->work.seek_blocks >= CLEANED_SEEK_BLOCKS && zones->empty_segments > 1
                        ? empty_blocks(zones) * ORDERED_PERCENT_OF_EMPTY / 100
                        : zones->free_blocks / 2;
    uint64_t blocks =
        clamp_u64(min_u64(room, zones->blocks_past_end), LEAST_MOVES, mover->most_moves);
    do
        victims_choose_past_end(&mover->victims, zones, blocks);
    while (mover->victims.count == 0 && retry_stuck_zones(mover));
    if (mover->victims.count == 0) {
        struct error cause;
        error_set(&cause,
                  "%s past the new end cannot be moved; \"tap-ctl pool scrub\" names damaged data, "
                  "and \"tap-ctl pool check\" finds blocks that belong to no volume",
                  format_size(zones->blocks_past_end * BLOCK_BYTES).text);
        admin_requests_end_shrink(mover, -EIO, cause.message);
        return false;
    }
    mover->purpose = ROUND_TO_SHRINK;
    watch_guests(mover, blocks);
    round_empty(&mover->round, &mover->work, &mover->victims, (uint32_t)blocks);
    return true;
}

static enum mover_state go_on_shrinking(struct mover *mover)
{
    struct zones *zones = &mover->zones;
    mover->shrink.first_blocks = max_u64(mover->shrink.first_blocks, zones->blocks_past_end);
    if (zones->blocks_past_end == 0)
        return MOVER_SHRINKING;
    /* Copies that go into holes would each cost a seek. */
    bool needs_room = mover->work.seek_blocks >= CLEANED_SEEK_BLOCKS &&
                      empty_blocks(zones) < zones->blocks_past_end * 2;
    return begin_cleaning(mover, needs_room) || begin_emptying_end(mover) ? MOVER_MOVING
                                                                          : MOVER_COUNTING;
}

static enum mover_state go_on_campaigning(struct mover *mover)
{
    struct campaign *campaign = &mover->campaign;
    struct zones *zones = &mover->zones;
    if (!campaign_is_surveying(campaign) && zones->empty_segments == 0) {
        admin_requests_end_defrag(mover, -ENOSPC,
                                  "the pool is too full to make room for copies; delete volumes, "
                                  "run fstrim in the guests, or grow the pool");
        mover_finish_campaign(mover);
        mover->times.rested_at = loop_now(mover->jobs->loop) + REST_WHEN_FULL;
        return MOVER_RESTING;
    }
    uint64_t empty = empty_blocks(zones) - min_u64(empty_blocks(zones), SEGMENT_BLOCKS);
    uint64_t blocks =
        clamp_u64(empty * ORDERED_PERCENT_OF_EMPTY / 100, SEGMENT_BLOCKS, mover->most_moves);
    mover->purpose = ROUND_TO_DEFRAG;
    if (!campaign_is_surveying(campaign))
        campaign_begin_round(campaign, &mover->round, &mover->victims, (uint32_t)blocks);
    watch_guests(mover, campaign_is_surveying(campaign) ? 0 : blocks);
    return campaign_is_surveying(campaign) ? MOVER_SURVEYING : MOVER_MOVING;
}

enum mover_state mover_decide(struct mover *mover)
{
    mover->pace = (struct pace){0};
    review_campaign(mover);
    if (mover->requests.shrinks_to)
        return go_on_shrinking(mover);
    const struct campaign *campaign = &mover->campaign;
    bool needs_room = campaign->state != CAMPAIGN_NONE && !campaign_is_surveying(campaign);
    if (begin_cleaning(mover, needs_room))
        return MOVER_MOVING;
    return campaign->state == CAMPAIGN_NONE ? MOVER_RESTING : go_on_campaigning(mover);
}
