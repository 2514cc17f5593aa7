#include "tapdisk/store/mover/campaign.h"

#define MOST_SORTINGS 3
#define MOST_ORDERINGS 3

/* Sorting must save more than this many transfers of each block and of each page of the maps. */
#define SORTING_TRANSFERS 4

static struct work *work_of(const struct campaign *campaign)
{
    return campaign->zones->work;
}

static void begin_survey(struct campaign *campaign)
{
    campaign->state = CAMPAIGN_SURVEYING;
    campaign->breaks_before = work_of(campaign)->catalog->breaks;
    ranges_begin_survey(&campaign->ranges, campaign->zones, campaign->purpose == CAMPAIGN_ASKED);
}

void campaign_begin(struct campaign *campaign, struct zones *zones, enum campaign_purpose purpose)
{
    struct work *work = zones->work;
    campaign_end(campaign);
    *campaign = (struct campaign){
        .zones = zones,
        .purpose = purpose,
        .began_at = loop_now(work->backing->loop),
        .first_breaks = work->catalog->breaks,
        .moved_before = work->moved_blocks,
        .moved_by_end = work->moved_blocks + txn_root(work->txn)->data_blocks,
    };
    begin_survey(campaign);
}

void campaign_end(struct campaign *campaign)
{
    ranges_destroy(&campaign->ranges);
    campaign->state = CAMPAIGN_NONE;
}

bool campaign_is_surveying(const struct campaign *campaign)
{
    return campaign->state == CAMPAIGN_SURVEYING || campaign->state == CAMPAIGN_RECORDING;
}

/* Guests go on making disorder, so a campaign cannot wait for a survey to find none. */
static bool is_finished(const struct campaign *campaign)
{
    const struct survey *survey = &campaign->ranges.survey;
    if (campaign->purpose == CAMPAIGN_TO_MEASURE ||
        (survey->disordered_blocks == 0 && !survey->has_disordered_leaves))
        return true;
    return campaign->orderings > 0 &&
           (campaign->purpose != CAMPAIGN_ASKED || !campaign->has_skipped ||
            campaign->orderings == MOST_ORDERINGS);
}

static int record_survey(void *part)
{
    struct campaign *campaign = part;
    struct work *work = work_of(campaign);
    int result = op_admit(work->txn);
    if (result)
        return result;
    /* The survey has seen some of the breaks that were made during it, but which is not known. */
    struct disorder disorder = {
        .is_known = true,
        .is_unfinished = campaign->purpose == CAMPAIGN_TO_MEASURE
                             ? campaign->ranges.survey.waste > 0
                             : !is_finished(campaign),
        .stored_blocks = txn_root(work->txn)->data_blocks,
        .waste = campaign->ranges.survey.waste,
        .later_breaks = work->catalog->breaks - campaign->breaks_before,
    };
    RECORD_SET(work, disorder, disorder);
    work->recorded_breaks = work->catalog->breaks;
    return 0;
}

void campaign_step(struct campaign *campaign)
{
    if (campaign->state == CAMPAIGN_SURVEYING)
        ranges_step(&campaign->ranges);
    else
        work_run(work_of(campaign), record_survey, campaign);
}

/* Returns 0 unless sorting would pay. */
static uint64_t blocks_to_sort(const struct campaign *campaign)
{
    const struct work *work = work_of(campaign);
    const struct zones *zones = campaign->zones;
    uint64_t blocks = 0;
    uint64_t visits = 0;
    for (const struct zone *zone = zones->list; zone < zones->list + zones->count; zone++) {
        blocks += zone_is_scattered(zones, zone) ? zone->used_blocks : 0;
        visits += zone_is_scattered(zones, zone) ? zone->visits : 0;
    }
    uint64_t cost = SORTING_TRANSFERS * (blocks + txn_root(work->txn)->page_blocks);
    return campaign->sortings < MOST_SORTINGS && visits * work->seek_blocks > cost ? blocks : 0;
}

void campaign_advance(struct campaign *campaign)
{
    struct work *work = work_of(campaign);
    if (campaign->state == CAMPAIGN_SURVEYING) {
        campaign->state = CAMPAIGN_RECORDING;
        return;
    }
    if (is_finished(campaign)) {
        campaign_end(campaign);
        return;
    }
    uint64_t sorted = blocks_to_sort(campaign);
    campaign->moved_by_end = work->moved_blocks + sorted * (campaign->sortings ? 1 : 2) +
                             campaign->ranges.survey.disordered_blocks;
    /* What lies in the segments that are being filled could not be moved. */
    allocator_close_segments(work->space);
    if (sorted > 0) {
        campaign->state = CAMPAIGN_SORTING;
        campaign->sortings++;
        campaign->next_zone = 0;
        return;
    }
    campaign->state = CAMPAIGN_ORDERING;
    campaign->orderings++;
    campaign->has_skipped = false;
    ranges_begin_listing(&campaign->ranges, campaign->zones, campaign->purpose == CAMPAIGN_ASKED);
}

void campaign_begin_round(struct campaign *campaign, struct round *round, struct victims *victims,
                          uint32_t blocks)
{
    struct work *work = work_of(campaign);
    if (campaign->state == CAMPAIGN_ORDERING) {
        round_order(round, work, &campaign->ranges, blocks);
        return;
    }
    victims_choose_scattered(victims, campaign->zones, blocks, &campaign->next_zone);
    if (victims->count > 0)
        round_empty(round, work, victims, blocks);
    else
        begin_survey(campaign);
}

void campaign_end_round(struct campaign *campaign, const struct round *round)
{
    campaign->has_skipped |= round->ranges && (!round->is_whole || round->ranges->has_skipped);
    if (round->ranges && round->ranges->is_exhausted)
        begin_survey(campaign);
}

void campaign_get_progress(const struct campaign *campaign, struct job_progress *progress)
{
    uint64_t moved = work_of(campaign)->moved_blocks;
    progress->done_bytes = (moved - campaign->moved_before) * BLOCK_BYTES;
    progress->total_bytes =
        (max_u64(moved, campaign->moved_by_end) - campaign->moved_before) * BLOCK_BYTES;
}
