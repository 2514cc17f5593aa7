/*
 * Putting a pool in order, which takes many rounds:
 *
 *   SURVEYING --> RECORDING --nothing to do, or done--> NONE
 *      ^              |--scattered--> SORTING --.
 *      |              '--otherwise--> ORDERING -|
 *      '----------------------------------------'
 *
 * Ordering copies each disordered range to a new place. Where that would take a seek for almost
 * every block, sorting first turns the zones concerned into long sorted runs, as the early passes
 * of an external sort do. Each survey finds out from the maps alone what is left to do.
 */
#pragma once

#include "tapdisk/store/mover/round.h"

enum campaign_state {
    CAMPAIGN_NONE,
    CAMPAIGN_SURVEYING,
    CAMPAIGN_RECORDING,
    CAMPAIGN_SORTING,
    CAMPAIGN_ORDERING,
};

enum campaign_purpose {
    CAMPAIGN_TO_MEASURE,
    CAMPAIGN_UNASKED,
    CAMPAIGN_ASKED,
};

struct campaign {
    struct zones *zones;
    enum campaign_state state;
    enum campaign_purpose purpose;
    struct ranges ranges;
    unsigned sortings;
    unsigned orderings;
    uint64_t next_zone;
    bool has_skipped; /* ranges, in the last ordering */

    uint64_t began_at;
    uint64_t moved_before;  /* the work's count */
    uint64_t moved_by_end;  /* likewise, as expected */
    uint64_t first_breaks;  /* the catalog's count, when it began */
    uint64_t breaks_before; /* and when the survey did */
};

void campaign_begin(struct campaign *campaign, struct zones *zones, enum campaign_purpose purpose);
void campaign_end(struct campaign *campaign);

/* Whether it goes on by steps of its own, and not by a round. */
bool campaign_is_surveying(const struct campaign *campaign);
void campaign_step(struct campaign *campaign);

/* Call it when such a step has ended with 0. */
void campaign_advance(struct campaign *campaign);

/* Begins a round of at most that many blocks, unless a survey comes next. */
void campaign_begin_round(struct campaign *campaign, struct round *round, struct victims *victims,
                          uint32_t blocks);
void campaign_end_round(struct campaign *campaign, const struct round *round);

void campaign_get_progress(const struct campaign *campaign, struct job_progress *progress);
