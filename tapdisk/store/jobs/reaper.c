#include "tapdisk/store/jobs/reaper.h"

#include "common/memory.h"
#include "tapdisk/store/map/read_ahead.h"

#include <errno.h>
#include <stdlib.h>

#define LEAVES_PER_TURN 256
#define TURN_TIME (40 * MILLISECOND)

/* It does not rest while less of the pool than this is free. */
#define SCARCE_PERCENT 10

/* The first pause outlasts the pager's memory of a failure. */
#define SHORTEST_RETRY (6 * SECOND)
#define LONGEST_RETRY (600 * SECOND)
#define MAX_SKIPS 64

struct reaper {
    struct jobs *jobs;
    struct background_job job;
    struct job_progress progress;
    bool is_stopped;

    struct catalog_entry *volume;
    uint64_t next;
    unsigned leaves_done; /* in this turn */
    unsigned skips;       /* of ranges that failed, in this pass over the volume */
    struct metadata_op op;

    struct timer retry; /* for the volumes that are stuck */
    uint64_t retry_pause;
};

static bool turn_goes_on(const struct reaper *reaper)
{
    uint64_t turn_time = loop_now(reaper->jobs->loop) - reaper->op.turn.granted_at;
    return reaper->leaves_done == 0 ||
           (reaper->leaves_done < LEAVES_PER_TURN && turn_time < TURN_TIME &&
            !checkpoint_is_behind(reaper->jobs->txn));
}

/* One bad page must not hold the space of the whole volume. */
static int skip_failed_range(struct reaper *reaper, int failure)
{
    struct volume_map *map = &reaper->volume->map;
    struct map_run run;
    if (backing_has_failed(map->backing) || reaper->skips == MAX_SKIPS)
        return failure;
    if (map_find(map, reaper->next, &run) == OP_BLOCKED)
        return OP_BLOCKED;
    reaper->skips++;
    reaper->next += run.length;
    return reaper->next < map_span(map->record->depth) ? 0 : failure;
}

static int release_some(struct metadata_op *op)
{
    struct reaper *reaper = CONTAINER_OF(op, struct reaper, op);
    struct volume_map *map = &reaper->volume->map;
    const struct map_entry *root = &map->record->root;
    uint64_t end = map_span(map->record->depth);
    while (root->address && turn_goes_on(reaper)) {
        read_ahead_leaves(map, reaper->next, LEAVES_PER_TURN);
        read_ahead_counts(map, reaper->next);
        uint64_t mapped_before = root->mapped_blocks;
        int result = map_clear_some(map, &reaper->next, end);
        reaper->progress.done_bytes += (mapped_before - root->mapped_blocks) * BLOCK_BYTES;
        if (result < 0)
            result = skip_failed_range(reaper, result);
        if (result)
            return result;
        reaper->leaves_done += root->mapped_blocks != mapped_before;
        if (reaper->next == end && root->address && reaper->skips > 0)
            return -EIO;
        if (reaper->next == end && root->address)
            return report_damage(map->backing, "a deleted volume's map does not add up",
                                 root->address);
    }
    if (root->address)
        return 0;
    int result = op_admit(op->txn);
    if (!result) {
        catalog_erase(reaper->volume);
        reaper->volume = NULL;
        reaper->retry_pause = 0;
    }
    return result;
}

static struct catalog_entry *find_deleted(struct catalog *catalog, enum volume_life life)
{
    LIST_EACH (link, &catalog->deleted) {
        struct catalog_entry *volume = CONTAINER_OF(link, struct catalog_entry, link);
        if (volume->life == life && volume->holds == 0)
            return volume;
    }
    return NULL;
}

static void try_again(struct timer *timer)
{
    struct reaper *reaper = CONTAINER_OF(timer, struct reaper, retry);
    for (struct catalog_entry *stuck; (stuck = find_deleted(reaper->jobs->catalog, LIFE_STUCK));)
        catalog_set_life(stuck, LIFE_DELETING);
    reaper_start(reaper);
}

static void put_off(struct reaper *reaper)
{
    catalog_set_life(reaper->volume, LIFE_STUCK);
    reaper->volume = NULL;
    if (timer_is_running(&reaper->retry))
        return;
    reaper->retry_pause = clamp_u64(reaper->retry_pause * 2, SHORTEST_RETRY, LONGEST_RETRY);
    timer_start(reaper->jobs->loop, &reaper->retry, reaper->retry_pause);
}

static void finish_turn(struct metadata_op *op, int result)
{
    struct reaper *reaper = CONTAINER_OF(op, struct reaper, op);
    if (result < 0)
        put_off(reaper);
    job_rest(&reaper->job, op->turn.granted_at);
}

static bool has_work(struct reaper *reaper)
{
    if (reaper->is_stopped || backing_has_failed(reaper->jobs->backing))
        return false;
    if (!reaper->volume) {
        reaper->volume = find_deleted(reaper->jobs->catalog, LIFE_DELETING);
        reaper->next = 0;
        reaper->skips = 0;
    }
    return reaper->volume;
}

static void start_turn(struct reaper *reaper)
{
    struct jobs *jobs = reaper->jobs;
    reaper->progress.total_bytes =
        reaper->progress.done_bytes + catalog_deleting_bytes(jobs->catalog);
    reaper->leaves_done = 0;
    op_start_in_turn(jobs->txn, &reaper->op, (struct turn){.kind = TURN_COMMAND}, release_some,
                     finish_turn);
}

static void resume(struct background_job *job)
{
    struct reaper *reaper = CONTAINER_OF(job, struct reaper, job);
    if (has_work(reaper)) {
        start_turn(reaper);
        op_wake_blocked(job->jobs->txn);
        return;
    }
    job_end(job);
    space_expect_frees(job->jobs->space, false);
}

static bool is_urgent(const struct background_job *job)
{
    const struct reaper *reaper = CONTAINER_OF(job, struct reaper, job);
    const struct space *space = job->jobs->space;
    return reaper->is_stopped || !reaper->volume ||
           space_available(space) * 100 < space_capacity(space) * SCARCE_PERCENT;
}

void reaper_start(struct reaper *reaper)
{
    static const struct job_kind deleting = {"delete", resume, true, is_urgent};
    if (job_is_running(&reaper->job) || !has_work(reaper))
        return;
    reaper->progress.done_bytes = 0;
    job_begin(reaper->jobs, &reaper->job, &deleting, &reaper->progress);
    space_expect_frees(reaper->jobs->space, true);
    start_turn(reaper);
}

void reaper_stop(struct reaper *reaper)
{
    reaper->is_stopped = true;
    job_hurry(&reaper->job);
    while (job_is_running(&reaper->job))
        loop_turn(reaper->jobs->loop);
    timer_stop(reaper->jobs->loop, &reaper->retry);
}

struct reaper *reaper_new(struct jobs *jobs)
{
    struct reaper *reaper = NEW(struct reaper);
    reaper->jobs = jobs;
    reaper->retry.fire = try_again;
    return reaper;
}

void reaper_free(struct reaper *reaper)
{
    free(reaper);
}
