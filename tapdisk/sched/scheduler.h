/* Gives guests turns at one physical device, in slices that follow their weights. */
#pragma once

#include "policy/cluster/service_quota.h"
#include "policy/sched/seek_cost.h"
#include "tapdisk/sched/guest.h"
#include "tapdisk/stage.h"

struct flow;
struct scheduler;

enum turn_kind {
    TURN_READ,
    TURN_WRITE,
    TURN_APPEND,  /* a pool write: it joins a long sequential one, so only its bytes cost time */
    TURN_COMMAND, /* moves no data: a discard or a write of zeroes */
};

struct turn { /* NOLINT(clang-analyzer-optin.performance.Padding): the caller's fields come first */
    struct guest *guest; /* NULL for background work, which gets a small share */
    enum turn_kind kind;
    uint64_t bytes;
    uint64_t gap_bytes; /* of those, how many are read only to save a seek: they cost only time */
    uint64_t offset;    /* optional: a guest keeps the device for a slice while its turns adjoin */
    void (*granted)(struct turn *turn);

    /* Optional. A withdrawn turn is granted for nothing, and must not be used. */
    const atomic_bool *withdrawn;

    bool is_survey; /* it times requests of its own, and needs the device to itself */

    struct list link;
    struct flow *flow;
    uint64_t granted_at;
    uint64_t paid; /* at its service's gate */
    bool seeks;
    bool overdue;
    bool is_void;
};

struct scheduler *scheduler_new(struct loop *loop);
void scheduler_free(struct scheduler *scheduler);

/* Says that the pool lives on this device, so that guests' settings for that pool apply here. */
void scheduler_add_pool(struct scheduler *scheduler, const char *pool);

/* `granted` runs on the loop, never from inside a call to the scheduler. */
void scheduler_wait(struct scheduler *scheduler, struct turn *turn);

/* Ends a granted turn. It may be called from `granted`. */
void scheduler_finish(struct scheduler *scheduler, struct turn *turn);

/*
 * A pool ends a TURN_APPEND as soon as the data is in memory, and reports here how much the device
 * has still to write. That backlog holds back later turns as unfinished turns do.
 */
void scheduler_add_backlog(struct scheduler *scheduler, uint64_t bytes);
void scheduler_remove_backlog(struct scheduler *scheduler, uint64_t bytes);

/* While any pool here has stalled, its backlog holds back no other. Calls come in pairs. */
void scheduler_note_stall(struct scheduler *scheduler, bool has_stalled);

/* While guests wait for a pool's background work, that gets half the device. Calls come in pairs.
 */
void scheduler_note_urgency(struct scheduler *scheduler, bool is_urgent);

/* Holds each service to its grant on `storage`, or to none, and counts its usage anew. */
void scheduler_begin_round(struct scheduler *scheduler, const char *storage,
                           const struct service_quotas *grants);

/* Adds the round's usage so far of each service that has lately used the device. */
void scheduler_add_usage(struct scheduler *scheduler, const char *storage,
                         struct service_quotas *report);

/*
 * How many bytes the device could have moved in the time that one more request elsewhere costs it:
 * about a megabyte on a hard disk, and a few KiB on an SSD. A shorter gap is best read through.
 */
uint64_t scheduler_seek_bytes(const struct scheduler *scheduler);

/* Until a survey (seek_survey.h) has run, the figure is an estimate from whatever was read. */
bool scheduler_knows_seek_bytes(const struct scheduler *scheduler);
void scheduler_note_survey(struct scheduler *scheduler, struct timed_burst scattered,
                           struct timed_burst streamed);

struct scheduler_status {
    unsigned depth;
    uint64_t bytes_per_second; /* when the device was last saturated, or 0 */
    uint64_t turns_per_second;
    uint64_t backlog_bytes;
};

void scheduler_get_status(const struct scheduler *scheduler, struct scheduler_status *status);

/* A stage that makes each request to `below` wait for its guest's turn. Flushes do not wait. */
struct stage *scheduled_stage_new(struct scheduler *scheduler, struct stage *below);
