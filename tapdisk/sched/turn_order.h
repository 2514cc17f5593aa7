/*
 * Whose turn is next at one device. In this order:
 *
 * 1. a guest that is behind its reserve;
 * 2. the guest that holds a slice, while its turns adjoin, unless 3 is a guest's only turn;
 * 3. of the service that has had least for its share, the guest that has had least for its weight.
 *
 * A service that has used up the rate that a controller gave it takes no part in 2 and 3.
 */
#pragma once

#include "policy/sched/fair_queue.h"
#include "tapdisk/sched/gate.h"
#include "tapdisk/sched/scheduler.h"

/* The guests of one service. */
struct flow_group {
    char service[SHARED_NAME_MAX + 1];
    struct fair_member by_share;
    struct fair_member by_opening; /* the tag is the time at which its gate opens */
    struct fair_queue flows;
    uint64_t active_at;
    struct gate gate;
    bool has_appended; /* in this round */
};

/* One guest's turns at one device. */
struct flow {
    struct list turns;
    struct fair_member by_weight;
    const struct guest *guest; /* of its waiting turns */
    size_t outstanding;        /* waiting or granted */
    size_t stuck;              /* granted, and long overdue */
    uint64_t active_at;
    uint64_t burst;     /* bytes appended since it last had none in the backlog */
    uint64_t burst_end; /* where they end, among all bytes ever in the backlog */
    uint64_t generation;
    struct claim claim;
    struct flow_group *group;
    struct fair_member by_reserve; /* the tag is the time at which its next turn is due */
    struct mots_guest mots;
};

struct turn_order {
    char **pools;
    size_t pool_count;
    unsigned urgent_pools;
    struct flow **flows; /* by guest id; 0 is background work */
    size_t flow_count;
    struct flow_group **groups; /* 0 is background work */
    size_t group_count;
    struct fair_queue services;
    struct fair_queue held; /* services behind their gates */
    struct fair_queue reserves;
    double reserved_time; /* not yet made up for by turns in fair order */
    uint64_t round_began_at;
    struct mots mots;
    uint64_t edition; /* of the policy that every waiting flow follows */
    struct flow *slice_holder;
    double slice_left;
    uint64_t position; /* where the last turn ended */
};

void turn_order_init(struct turn_order *order);
void turn_order_destroy(struct turn_order *order);
void turn_order_add_pool(struct turn_order *order, const char *pool);

void turn_order_note_urgency(struct turn_order *order, bool is_urgent, uint64_t now);
void turn_order_add(struct turn_order *order, struct turn *turn, uint64_t now);

/* Returns NULL if no turn may go. Sets the turn's `seeks`. */
struct turn *turn_order_peek(struct turn_order *order, uint64_t now);

/* When the next gate opens that has turns behind it, or 0. */
uint64_t turn_order_opens_at(const struct turn_order *order);

/* Takes the turn last peeked at. It costs `time`; a change of guests would cost `seek_time`. */
void turn_order_take(struct turn_order *order, struct turn *turn, double time, double seek_time,
                     uint64_t now);

/* Takes the turn last peeked at, at no cost to its guest or its service. */
void turn_order_skip(struct turn_order *order, struct turn *turn, uint64_t now);

/* Whether `flow` has had more for its share and weight than `other`. */
bool flow_is_ahead(const struct flow *flow, const struct flow *other);

/* `used` is how many of its bytes reached the device. */
void turn_order_finish(struct turn_order *order, struct turn *turn, uint64_t used, uint64_t now);

/* As their namesakes in scheduler.h. For `backlog_time` of the round, appends were unwritten. */
void turn_order_begin_round(struct turn_order *order, const char *storage,
                            const struct service_quotas *grants, uint64_t now);
void turn_order_add_usage(struct turn_order *order, const char *storage, uint64_t backlog_time,
                          struct service_quotas *report, uint64_t now);
