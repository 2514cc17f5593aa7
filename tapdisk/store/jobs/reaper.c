#include "tapdisk/store/jobs/reaper.h"

#include "common/memory.h"
#include "tapdisk/store/jobs/reap_batch.h"

#include <errno.h>
#include <stdlib.h>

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
    unsigned skips; /* of ranges that failed, in this pass over the volume */
    struct reap_batch batch;
    struct metadata_op op;
    struct page_fetch fetch;
    bool has_advanced; /* in this turn */

    struct timer retry; /* for the volumes that are stuck */
    uint64_t retry_pause;
};

static bool turn_goes_on(const struct reaper *reaper)
{
    uint64_t turn_time = loop_now(reaper->jobs->loop) - reaper->op.turn.granted_at;
    return !reaper->has_advanced ||
           (turn_time < TURN_TIME && !checkpoint_is_behind(reaper->jobs->txn));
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

/* Whatever the batch has not fetched or has left is read and released here, or found to be bad. */
static int release_in_order(struct reaper *reaper)
{
    struct volume_map *map = &reaper->volume->map;
    const struct map_entry *root = &map->record->root;
    uint64_t end = map_span(map->record->depth);
    int result = map_clear_some(map, &reaper->next, end);
    if (result < 0)
        result = skip_failed_range(reaper, result);
    if (result)
        return result;
    if (reaper->next == end && root->address && reaper->skips > 0)
        return -EIO;
    if (reaper->next == end && root->address)
        return report_damage(map->backing, "a deleted volume's map does not add up", root->address);
    if (reaper->next >= reaper->batch.end)
        reap_batch_start(&reaper->batch, map, reaper->next);
    return 0;
}

static int release_some(struct metadata_op *op)
{
    struct reaper *reaper = CONTAINER_OF(op, struct reaper, op);
    struct reap_batch *batch = &reaper->batch;
    const struct map_entry *root = &reaper->volume->map.record->root;
    while (root->address && !fetch_list_has_more(&batch->wanted) && turn_goes_on(reaper)) {
        uint64_t mapped_before = root->mapped_blocks;
        int result = batch->phase == REAP_READY ? release_in_order(reaper) : reap_batch_step(batch);
        reaper->progress.done_bytes += (mapped_before - root->mapped_blocks) * BLOCK_BYTES;
        if (result)
            return result;
        reaper->has_advanced = true;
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
    job_rest(&reaper->job);
}

static bool has_work(struct reaper *reaper)
{
    if (reaper->is_stopped || backing_has_failed(reaper->jobs->backing))
        return false;
    if (!reaper->volume) {
        reaper->volume = find_deleted(reaper->jobs->catalog, LIFE_DELETING);
        reaper->next = 0;
        reaper->skips = 0;
        if (reaper->volume)
            reap_batch_start(&reaper->batch, &reaper->volume->map, 0);
    }
    return reaper->volume;
}

static void finish_fetch(struct page_fetch *fetch)
{
    struct reaper *reaper = CONTAINER_OF(fetch, struct reaper, fetch);
    job_rest(&reaper->job);
}

static void start_turn(struct reaper *reaper)
{
    struct jobs *jobs = reaper->jobs;
    reaper->progress.total_bytes =
        reaper->progress.done_bytes + catalog_deleting_bytes(jobs->catalog);
    if (fetch_list_start(&reaper->batch.wanted, &reaper->job, &reaper->fetch, finish_fetch))
        return;
    reaper->has_advanced = false;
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
    reap_batch_destroy(&reaper->batch);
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
    job_rest(&reaper->job);
}

void reaper_stop(struct reaper *reaper)
{
    reaper->is_stopped = true;
    job_hurry(&reaper->job);
    pager_fetch_cancel(&reaper->fetch);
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
