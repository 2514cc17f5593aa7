/*
 * For the files of this folder alone. The mover does one thing at a time:
 *
 *   RESTING --> PROBING --> COUNTING --> decides, and goes to one of:
 *                              ^            SURVEYING, MOVING or SHRINKING, and then counts again;
 *                              '----------- or RESTING
 */
#pragma once

#include "tapdisk/store/mover/campaign.h"
#include "tapdisk/store/mover/cleaning.h"
#include "tapdisk/store/mover/mover.h"
#include "tapdisk/store/mover/shrink.h"

enum mover_state {
    MOVER_RESTING,
    MOVER_PROBING,  /* what a seek costs */
    MOVER_COUNTING, /* the census */
    MOVER_SURVEYING,
    MOVER_MOVING,
    MOVER_SHRINKING, /* once the end is empty */
};

enum round_purpose {
    ROUND_TO_CLEAN,
    ROUND_TO_DEFRAG,
    ROUND_TO_SHRINK,
};

/* What the admin has asked for, and the calls that wait for it. */
struct admin_requests {
    bool defrags;
    uint64_t shrinks_to; /* segments, or 0 */
    struct list defrag_calls;
    struct list shrink_calls;

    /* These bring the root's record up to date, and then answer `finished_calls`. */
    struct list finished_calls;
    struct list committing_calls;
    struct metadata_op op;
    struct task committed;
    bool is_recording;
    bool is_outdated;
};

/* When the next campaign may begin, if nobody asks for it. */
struct campaign_times {
    uint64_t rested_at;
    uint64_t quiet_time; /* for which no write must have made a break */
    uint64_t overdue_at; /* from then on it need not be quiet */
    uint64_t disturbed_at;
    uint64_t seen_breaks; /* by then */
};

struct mover {
    struct work work;
    struct jobs *jobs;
    struct job_progress progress;
    struct space_mover hooks;
    struct admin_requests requests;

    enum defrag_mode mode;
    enum mover_state state;
    bool has_started; /* until then, it only finishes a round that holds room for the replay */
    bool is_stopped;
    bool is_pressed; /* guests need the room that it is holding, or have used up what it had left */
    bool has_urgent_share;   /* of the disk */
    bool census_is_outdated; /* the pool's end has changed since it began */
    struct task attention;
    struct timer next_step;
    uint64_t turn_began;
    unsigned turn_steps;

    uint64_t wanted_memory;
    uint64_t lent_memory;
    uint32_t most_moves; /* 0 until it has borrowed */

    struct zones zones;
    struct victims victims;
    struct round round;
    enum round_purpose purpose;
    struct campaign campaign;
    struct shrink shrink;

    struct pace pace;
    bool is_cleaning;       /* until the target is reached */
    uint64_t cleaned_empty; /* `pace.start` plus the empty blocks before the last cleaning */

    /* While it rests. */
    struct timer look;
    uint64_t looked_at_activity;
    uint64_t counted_blocks; /* in use at the last census */
    uint64_t counts_at;      /* as space_allocated_blocks() counts */
    struct campaign_times times;
    uint64_t failed_until;
};

/* mover.c: has it look at what it is doing, soon. */
void mover_attend(struct mover *mover);

/* Takes a segment, or NO_SPACE_END. */
void mover_set_end(struct mover *mover, uint64_t segment);

void mover_wake(struct mover *mover);
void mover_drop_work(struct mover *mover);

/* resting.c */
void mover_rest(struct mover *mover);
void resting_begin_watch(struct mover *mover);
void resting_keep_watch(struct mover *mover, bool has_changed);
void resting_consider_waking(struct mover *mover, bool is_looking);
void resting_look(struct timer *timer);

/* deciding.c: after a census, begins what comes next, or returns MOVER_RESTING. */
enum mover_state mover_decide(struct mover *mover);
void mover_finish_campaign(struct mover *mover);
bool mover_campaign_is_due(const struct mover *mover);
bool mover_round_is_wanted(const struct mover *mover);

/* admin_requests.c */
void admin_requests_init(struct mover *mover);
void admin_requests_record(struct mover *mover);

/* These answer the calls that wait. `cause` is only for a negative result. */
void admin_requests_end_defrag(struct mover *mover, int result, const char *cause);
void admin_requests_end_shrink(struct mover *mover, int result, const char *cause);

/* This leaves the requests on record. */
void admin_requests_fail_calls(struct mover *mover, int result, const char *cause);
