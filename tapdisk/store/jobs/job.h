/*
 * What background jobs share: a record of their progress, and one throttle. A job works in turns,
 * and calls job_rest() after each:
 *
 *   working --job_rest()--> settling --its commit is durable--> resting --resume()--> working
 *
 * On an idle pool nobody rests. While guests send requests, jobs take their turns one at a time.
 * While a guest is busy, they also rest until it has made up for the requests that they have
 * delayed (interference.h).
 */
#pragma once

#include "tapdisk/store/volume/volume.h"

/* The layers below, and the jobs that run. */
struct jobs {
    struct backing *backing;
    struct txn *txn;
    struct space *space;
    struct catalog *catalog;
    struct volume_set *set;
    struct loop *loop;

    struct list running;
    struct callback on_release; /* a job has let go of a volume */

    struct interference *interference;
    struct list resting; /* longest first */
    struct timer poll;
    uint64_t last_turn_at; /* when one last began or ended */
    unsigned turns;        /* under way, of the jobs that give way */
    struct task checkpointed;
};

struct background_job;

struct job_kind {
    const char *name;
    void (*resume)(struct background_job *job);

    /* If not, the job is held only to the small share that the scheduler gives background work. */
    bool is_throttled;
    bool (*is_urgent)(const struct background_job *job); /* so it does not rest; or NULL */
};

struct background_job {
    const struct job_kind *kind;
    struct jobs *jobs;
    struct job_progress *progress;
    struct list link;

    bool has_turn; /* and guests' delays are put down to it */
    bool is_hurried;
    struct task settled;
    struct list rest_link;
    struct task resumption;
};

void jobs_init(struct jobs *jobs, struct catalog *catalog, struct volume_set *set,
               struct callback on_release);
bool jobs_include(const struct jobs *jobs, const struct job_kind *kind);

/* Returns how many it has listed. */
size_t jobs_list(const struct jobs *jobs, struct job_progress *list, size_t most);

/*
 * `progress` is borrowed until the end, and the job keeps its figures. The job is working then. One
 * that begins often should rest first.
 */
void job_begin(struct jobs *jobs, struct background_job *job, const struct job_kind *kind,
               struct job_progress *progress);
void job_end(struct background_job *job);
bool job_is_running(const struct background_job *job);

/* Resumes the job when the throttle allows, never from inside this call. */
void job_rest(struct background_job *job);

/* Whether guests are using the pool, so that the job should keep its turns short. */
bool job_gives_way(const struct background_job *job);

/* Ends the job's rest now, if it has one. It is resumed soon, never from inside this call. */
void job_hurry(struct background_job *job);

/* A volume's map stays while a job holds it, even if the volume is deleted. Each takes NULL. */
void job_hold(struct catalog_entry *volume);
void job_release(struct jobs *jobs, struct catalog_entry *volume);
