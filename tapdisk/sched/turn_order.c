#include "tapdisk/sched/turn_order.h"

#include "common/memory.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define BACKGROUND_SHARE (WHOLE_SHARE / 20)

/* A guest whose queue runs dry for a moment may make that up; one that was idle may not. */
#define CATCH_UP_TIME (100.0 * MILLISECOND)
#define IDLE_TIME (100 * MILLISECOND)
#define FORGET_TIME (5 * SECOND)

/* All guests' slices together last this many seeks. */
#define ROUND_SEEKS 64
#define ROUND_MAX (400.0 * MILLISECOND)

/* However overbooked the reserves are, turns in fair order keep a tenth of the device's time. */
#define RESERVED_PER_FAIR_TIME 9
#define RESERVE_HORIZON (100 * MILLISECOND)

/* A service that pauses for less keeps its rate, so that its bursts are held too. */
#define QUOTA_MEMORY (60 * SECOND)

void turn_order_init(struct turn_order *order)
{
    *order = (struct turn_order){0};
    mots_init(&order->mots);
}

void turn_order_destroy(struct turn_order *order)
{
    for (size_t i = 0; i < order->pool_count; i++)
        free(order->pools[i]);
    for (size_t i = 0; i < order->flow_count; i++)
        free(order->flows[i]);
    for (size_t i = 0; i < order->group_count; i++) {
        fair_queue_destroy(&order->groups[i]->flows);
        free(order->groups[i]);
    }
    fair_queue_destroy(&order->services);
    fair_queue_destroy(&order->held);
    fair_queue_destroy(&order->reserves);
    free(order->pools);
    free(order->flows);
    free(order->groups);
}

void turn_order_add_pool(struct turn_order *order, const char *pool)
{
    for (size_t i = 0; i < order->pool_count; i++)
        if (strcmp(order->pools[i], pool) == 0)
            return;
    order->pools = reallocate(order->pools, order->pool_count + 1, sizeof(*order->pools));
    order->pools[order->pool_count++] = copy_string(pool);
}

static struct flow *find_flow(struct turn_order *order, const struct guest *guest)
{
    size_t index = guest ? guest->id : 0;
    if (index >= order->flow_count) {
        order->flows = reallocate(order->flows, index + 1, sizeof(struct flow *));
        while (order->flow_count <= index)
            order->flows[order->flow_count++] = NULL;
    }
    if (!order->flows[index]) {
        order->flows[index] = NEW(struct flow);
        list_init(&order->flows[index]->turns);
    }
    return order->flows[index];
}

static struct flow_group *add_group(struct turn_order *order, const char *service, uint64_t now)
{
    struct flow_group *group = NEW(struct flow_group);
    snprintf(group->service, sizeof(group->service), "%s", service);
    group->gate.now = now;
    order->groups = reallocate(order->groups, order->group_count + 1, sizeof(struct flow_group *));
    order->groups[order->group_count++] = group;
    return group;
}

/* A NULL service is background work. */
RETURNS_MEMORY static struct flow_group *find_group(struct turn_order *order, const char *service,
                                                    uint64_t now)
{
    if (order->group_count == 0)
        add_group(order, "", now);
    if (!service)
        return order->groups[0];
    for (size_t i = 1; i < order->group_count; i++)
        if (strcmp(order->groups[i]->service, service) == 0)
            return order->groups[i];
    return add_group(order, service, now);
}

static void hold(struct turn_order *order, struct flow_group *group, uint64_t now)
{
    gate_advance(&group->gate, now);
    group->gate.is_holding = true;
    fair_queue_remove(&order->services, &group->by_share);
    group->by_opening.tag = gate_opens_at(&group->gate);
    fair_queue_insert(&order->held, &group->by_opening);
}

/* If its gate is still shut when its turn comes, it is held again. */
static void release(struct turn_order *order, struct flow_group *group, uint64_t now)
{
    if (!group->gate.is_holding)
        return;
    gate_advance(&group->gate, now);
    group->gate.is_holding = false;
    fair_queue_remove(&order->held, &group->by_opening);
    if (group->flows.count > 0)
        fair_queue_join(&order->services, &group->by_share, 0);
}

static bool has_reserve(const struct flow *flow)
{
    return flow->claim.reserve_iops || flow->claim.reserve_bandwidth;
}

static void enqueue(struct turn_order *order, struct flow *flow, uint64_t now)
{
    struct flow_group *group = flow->group;
    double credit = mots_least_charge(&order->mots, &flow->mots, CATCH_UP_TIME);
    bool was_idle = flow->outstanding == 0 && now - flow->active_at > IDLE_TIME;
    if (!group->by_share.position && !group->gate.is_holding)
        fair_queue_join(&order->services, &group->by_share,
                        was_idle && now - group->active_at > IDLE_TIME ? 0 : credit);
    fair_queue_join(&group->flows, &flow->by_weight, was_idle ? 0 : credit);
    if (has_reserve(flow)) {
        if (was_idle && flow->by_reserve.tag < now)
            flow->by_reserve.tag = now;
        fair_queue_insert(&order->reserves, &flow->by_reserve);
    }
}

static void dequeue(struct turn_order *order, struct flow *flow, uint64_t now)
{
    fair_queue_remove(&order->reserves, &flow->by_reserve);
    fair_queue_remove(&flow->group->flows, &flow->by_weight);
    if (flow->group->flows.count > 0)
        return;
    fair_queue_remove(&order->services, &flow->group->by_share);
    release(order, flow->group, now);
}

/* A debt that was run up under a low weight must not outlast it, so it is rescaled. */
static void reweigh(struct fair_queue *queue, struct fair_member *member, uint64_t weight)
{
    if (member->weight == weight)
        return;
    bool queued = member->position != 0;
    fair_queue_remove(queue, member);
    if (member->tag > queue->now && weight > member->weight)
        member->tag = queue->now + (member->tag - queue->now) * member->weight / weight;
    member->weight = weight;
    if (queued)
        fair_queue_insert(queue, member);
}

static struct turn *first_turn(const struct flow *flow)
{
    return CONTAINER_OF(flow->turns.next, struct turn, link);
}

static void move_to_group(struct flow *flow, struct flow_group *group, uint64_t now)
{
    if (flow->group) {
        gate_advance(&flow->group->gate, now);
        gate_advance(&group->gate, now);
        flow->group->gate.outstanding -= flow->outstanding;
        group->gate.outstanding += flow->outstanding;
    }
    flow->by_weight.tag = group->flows.now;
    flow->group = group;
}

static void renew_claim(struct turn_order *order, struct flow *flow, const struct guest *guest,
                        uint64_t now)
{
    bool queued = flow->by_weight.position != 0;
    if (queued)
        dequeue(order, flow, now);
    if (guest) {
        guest_get_claim(guest, order->pools, order->pool_count, &flow->claim);
        flow->generation = guest->generation;
        order->mots.settings = flow->claim.mots;
    } else {
        flow->claim = (struct claim){
            .weight = 1, .service_share = order->urgent_pools ? WHOLE_SHARE : BACKGROUND_SHARE};
    }
    struct flow_group *group = find_group(order, flow->claim.service, now);
    reweigh(&order->services, &group->by_share, flow->claim.service_share);
    if (group != flow->group)
        move_to_group(flow, group, now);
    reweigh(&group->flows, &flow->by_weight, flow->claim.weight);
    if (queued)
        enqueue(order, flow, now);
}

/* All who wait follow at once: under its old weight, a guest's next turn might be far off. */
static void follow_policy(struct turn_order *order, struct flow *flow, const struct guest *guest,
                          uint64_t now)
{
    if (flow->group && (!guest || guest->generation == flow->generation))
        return;
    renew_claim(order, flow, guest, now);
    if (flow->claim.edition <= order->edition)
        return;
    order->edition = flow->claim.edition;
    for (size_t id = 1; id < order->flow_count; id++) {
        struct flow *other = order->flows[id];
        if (other && other != flow && !list_is_empty(&other->turns))
            renew_claim(order, other, other->guest, now);
    }
}

void turn_order_note_urgency(struct turn_order *order, bool is_urgent, uint64_t now)
{
    order->urgent_pools += is_urgent ? 1 : -1U;
    renew_claim(order, find_flow(order, NULL), NULL, now);
}

void turn_order_add(struct turn_order *order, struct turn *turn, uint64_t now)
{
    struct flow *flow = find_flow(order, turn->guest);
    if (flow->outstanding == 0 && now - flow->active_at > FORGET_TIME)
        mots_forget(&flow->mots);
    flow->guest = turn->guest;
    follow_policy(order, flow, turn->guest, now);
    if (list_is_empty(&flow->turns))
        enqueue(order, flow, now);
    list_append(&flow->turns, &turn->link);
    flow->outstanding++;
    gate_advance(&flow->group->gate, now);
    flow->group->gate.outstanding++;
    if (flow->group->gate.usage.weight == 0)
        flow->group->gate.usage.weight = flow->claim.weight;
    turn->flow = flow;
}

static bool adjoins(const struct turn_order *order, const struct turn *turn)
{
    return turn->offset == order->position && turn->offset != 0;
}

static struct flow *behind_reserve(const struct turn_order *order, uint64_t now)
{
    struct fair_member *first = fair_queue_first(&order->reserves);
    if (!first || first->tag > now ||
        (order->reserved_time > RESERVE_HORIZON && order->services.count > 0))
        return NULL;
    return CONTAINER_OF(first, struct flow, by_reserve);
}

static bool is_shut(const struct flow_group *group, uint64_t now)
{
    return group->gate.is_holding || gate_opens_at(&group->gate) > now;
}

static void apply_gates(struct turn_order *order, uint64_t now)
{
    struct fair_member *first;
    while ((first = fair_queue_first(&order->held)) && first->tag <= now)
        release(order, CONTAINER_OF(first, struct flow_group, by_opening), now);
    while ((first = fair_queue_first(&order->services)) &&
           is_shut(CONTAINER_OF(first, struct flow_group, by_share), now))
        hold(order, CONTAINER_OF(first, struct flow_group, by_share), now);
}

static struct flow *fairest_flow(const struct turn_order *order)
{
    if (order->services.count == 0)
        return NULL;
    struct flow_group *group =
        CONTAINER_OF(fair_queue_first(&order->services), struct flow_group, by_share);
    return CONTAINER_OF(fair_queue_first(&group->flows), struct flow, by_weight);
}

static struct flow *next_flow(const struct turn_order *order, uint64_t now)
{
    struct flow *reserved = behind_reserve(order, now);
    if (reserved)
        return reserved;
    struct flow *fairest = fairest_flow(order);
    struct flow *holder = order->slice_holder;
    if (holder && fairest && order->slice_left > 0 && fairest->outstanding > 1 &&
        !is_shut(holder->group, now) && !list_is_empty(&holder->turns) &&
        adjoins(order, first_turn(holder)))
        return holder;
    return fairest;
}

struct turn *turn_order_peek(struct turn_order *order, uint64_t now)
{
    apply_gates(order, now);
    struct flow *flow = next_flow(order, now);
    if (!flow)
        return NULL;
    struct turn *turn = first_turn(flow);
    turn->seeks = !adjoins(order, turn);
    return turn;
}

uint64_t turn_order_opens_at(const struct turn_order *order)
{
    const struct fair_member *gate = fair_queue_first(&order->held);
    const struct fair_member *reserve = fair_queue_first(&order->reserves);
    if (!gate)
        return 0;
    return (uint64_t)(reserve && reserve->tag < gate->tag ? reserve->tag : gate->tag);
}

/* What the guest gets from the turn. */
static uint64_t useful_bytes(const struct turn *turn)
{
    return turn->kind == TURN_COMMAND ? BLOCK_BYTES : turn->bytes - turn->gap_bytes;
}

/* Every turn counts toward the reserve, so a guest gets the greater of share and reserve. */
static void advance_reserve(struct turn_order *order, struct flow *flow, const struct turn *turn,
                            uint64_t now)
{
    uint64_t step = UINT64_MAX;
    if (flow->claim.reserve_iops)
        step = SECOND / flow->claim.reserve_iops;
    if (flow->claim.reserve_bandwidth)
        step = min_u64(step, useful_bytes(turn) * SECOND / flow->claim.reserve_bandwidth);
    fair_tag earliest = (fair_tag)now - RESERVE_HORIZON;
    fair_tag latest = (fair_tag)now + RESERVE_HORIZON;
    fair_tag due = flow->by_reserve.tag;
    fair_queue_remove(&order->reserves, &flow->by_reserve);
    flow->by_reserve.tag = (due < earliest ? earliest : due > latest ? latest : due) + step;
    fair_queue_insert(&order->reserves, &flow->by_reserve);
}

/* Commands move no bytes that MoTS could even out, and background work is due only time. */
static double charge_for(struct turn_order *order, const struct turn *turn, double time,
                         uint64_t now)
{
    if (!turn->guest || turn->kind == TURN_COMMAND || turn->bytes == 0)
        return mots_mean_charge(&order->mots, time);
    return mots_charge(&order->mots, &turn->flow->mots, time, useful_bytes(turn), now);
}

static void start_slice(struct turn_order *order, struct flow *flow, double seek_time)
{
    const struct flow_group *group = flow->group;
    double part = (double)flow->by_weight.weight / (double)group->flows.total_weight *
                  (double)group->by_share.weight /
                  (double)max_u64(order->services.total_weight, group->by_share.weight);
    order->slice_holder = flow;
    order->slice_left =
        part * mots_mean_charge(&order->mots, fmin(ROUND_SEEKS * seek_time, ROUND_MAX));
}

static void leave_flow(struct turn_order *order, struct turn *turn, uint64_t now)
{
    struct flow *flow = turn->flow;
    list_remove(&turn->link);
    if (list_is_empty(&flow->turns))
        dequeue(order, flow, now);
    else
        follow_policy(order, flow, flow->guest, now);
}

void turn_order_take(struct turn_order *order, struct turn *turn, double time, double seek_time,
                     uint64_t now)
{
    struct flow *flow = turn->flow;
    struct flow_group *group = flow->group;
    double charge = charge_for(order, turn, time, now);
    bool reserved = behind_reserve(order, now) == flow;
    if (reserved)
        order->reserved_time += order->services.count > 0 ? time : 0;
    else if (order->reserved_time > 0)
        order->reserved_time -= RESERVED_PER_FAIR_TIME * time;

    /* What a reserve gives beyond the guest's share is no debt. */
    if (!reserved || fairest_flow(order) == flow) {
        fair_queue_charge(&group->flows, &flow->by_weight, charge);
        fair_queue_charge(&order->services, &group->by_share, charge);
    }
    turn->paid = is_shut(group, now) ? 0 : useful_bytes(turn);
    gate_advance(&group->gate, now);
    gate_pay(&group->gate, turn->paid);
    group->has_appended |= turn->kind == TURN_APPEND;
    if (has_reserve(flow))
        advance_reserve(order, flow, turn, now);

    if (flow != order->slice_holder || order->slice_left <= 0)
        start_slice(order, flow, seek_time);
    order->slice_left -= charge;
    order->position = turn->offset + turn->bytes;
    leave_flow(order, turn, now);
}

void turn_order_skip(struct turn_order *order, struct turn *turn, uint64_t now)
{
    turn->paid = 0;
    leave_flow(order, turn, now);
}

bool flow_is_ahead(const struct flow *flow, const struct flow *other)
{
    if (flow->group == other->group)
        return flow->by_weight.tag > other->by_weight.tag;
    return flow->group->by_share.tag > other->group->by_share.tag;
}

void turn_order_finish(struct turn_order *order, struct turn *turn, uint64_t used, uint64_t now)
{
    struct flow *flow = turn->flow;
    struct gate *gate = &flow->group->gate;
    gate_advance(gate, now);
    gate_settle(gate, turn->paid, min_u64(used, turn->paid));
    gate->outstanding--;
    if (used < turn->paid)
        release(order, flow->group, now);
    flow->outstanding--;
    flow->active_at = now;
    flow->group->active_at = now;
}

void turn_order_begin_round(struct turn_order *order, const char *storage,
                            const struct service_quotas *grants, uint64_t now)
{
    for (size_t i = 1; i < order->group_count; i++) {
        struct flow_group *group = order->groups[i];
        uint64_t rate = 0;
        for (const struct service_quota *grant = grants->items;
             grants->count && grant < grants->items + grants->count; grant++)
            if (strcmp(grant->service, group->service) == 0 && strcmp(grant->storage, storage) == 0)
                rate = grant->rate;
        release(order, group, now);
        gate_begin_round(&group->gate, rate, now);
        group->has_appended = false;
    }
    order->round_began_at = now;
}

static uint64_t active_weight(const struct turn_order *order, const struct flow_group *group)
{
    uint64_t weight = 0;
    for (size_t id = 1; id < order->flow_count; id++) {
        const struct flow *flow = order->flows[id];
        if (flow && flow->group == group &&
            (flow->outstanding > 0 || flow->active_at >= order->round_began_at))
            weight += flow->claim.weight;
    }
    return weight;
}

void turn_order_add_usage(struct turn_order *order, const char *storage, uint64_t backlog_time,
                          struct service_quotas *report, uint64_t now)
{
    for (size_t i = 1; i < order->group_count; i++) {
        struct flow_group *group = order->groups[i];
        struct usage *usage = &group->gate.usage;
        gate_advance(&group->gate, now);
        uint64_t weight = active_weight(order, group);
        usage->weight = weight ? weight : usage->weight;
        if (usage->weight == 0 || (weight == 0 && now - group->active_at > QUOTA_MEMORY))
            continue;
        struct service_quota *quota = service_quotas_add(report, storage, group->service);
        if (!quota)
            return;
        quota->usage = *usage;
        quota->usage.interval = now - order->round_began_at;
        /* Its guests may be waiting for flushes, which take no turn. */
        uint64_t busy_time = max_u64(usage->busy_time, group->has_appended ? backlog_time : 0);
        quota->usage.busy_time = min_u64(busy_time, quota->usage.interval);
    }
}
