/*
 * A scrub has three phases. The first two go through the disk in the order of its addresses.
 *
 *   scrub_pages.c    reads every page of metadata
 *   scrub_data.c     reads every block that a map names, once, and finds the suspect places
 *   scrub_losses.c   reads those as a guest would, in each volume, and names what is lost
 *
 * Only the last records damage to data. Its reads are safe against all that changes meanwhile, so
 * the second needs to hold nothing still.
 */
#include "common/memory.h"
#include "tapdisk/store/jobs/scrub_state.h"
#include "tapdisk/store/space/damage.h"

#include <errno.h>
#include <stdlib.h>
#include <time.h>

#define WATCH_INTERVAL (100 * MILLISECOND)

static void finish_scrub(struct scrubber *scrubber, int result)
{
    struct jobs *jobs = scrubber->jobs;
    struct pool_call *call = &scrubber->scrub->call;
    free(scrubber->audit.fetch.addresses);
    free(scrubber->audit.were_absent);
    free(scrubber->suspect_groups.words);
    free(scrubber->suspect_leaves.words);
    free(scrubber->buffer);
    free(scrubber);
    call->result = result;
    pool_call_finish(jobs->loop, call);
}

static void finish_after_commit(struct task *task)
{
    struct scrubber *scrubber = CONTAINER_OF(task, struct scrubber, committed);
    job_end(&scrubber->job);
    damage_end_scrub(scrubber->jobs->space);
    finish_scrub(scrubber, scrubber->result);
}

/* The date is only shown, so it needs no clock that a test could turn. */
static int record_findings(struct metadata_op *op)
{
    struct scrubber *scrubber = CONTAINER_OF(op, struct scrubber, op);
    return damage_record_scrub(scrubber->jobs->space, (uint64_t)time(NULL));
}

/* A pool that has failed can still be scrubbed, but cannot remember it. */
static void commit_findings(struct metadata_op *op, int result)
{
    (void)result;
    struct scrubber *scrubber = CONTAINER_OF(op, struct scrubber, op);
    timer_stop(scrubber->jobs->loop, &scrubber->watch);
    scrubber->committed.run = finish_after_commit;
    journal_commit(scrubber->jobs->txn, &scrubber->committed);
}

void scrub_record(struct scrubber *scrubber)
{
    scrubber->scrub->progress.done_bytes = scrubber->scrub->progress.total_bytes;
    op_start(scrubber->jobs->txn, &scrubber->op, record_findings, commit_findings);
}

void scrub_continue(struct scrubber *scrubber, void (*step)(struct scrubber *scrubber))
{
    scrubber->step = step;
    job_rest(&scrubber->job);
}

static void resume(struct background_job *job)
{
    struct scrubber *scrubber = CONTAINER_OF(job, struct scrubber, job);
    if (!scrubber->scrub->cancelled) {
        scrubber->step(scrubber);
        return;
    }
    scrub_data_end(scrubber);
    scrub_losses_end(scrubber);
    scrubber->result = FAIL(&scrubber->scrub->call.error, -ECANCELED, "the scrub was stopped");
    commit_findings(&scrubber->op, 0);
}

/* Beside busy guests, one fetch of scattered pages can take minutes. */
static void watch_for_cancel(struct timer *timer)
{
    struct scrubber *scrubber = CONTAINER_OF(timer, struct scrubber, watch);
    if (scrubber->scrub->cancelled) {
        pager_fetch_cancel(&scrubber->audit.fetch);
        pager_fetch_cancel(&scrubber->sweep.walk.fetch);
    }
    timer_start(scrubber->jobs->loop, timer, WATCH_INTERVAL);
}

static const struct job_kind scrubbing = {.name = "scrub", .resume = resume};

static void begin(struct task *task)
{
    struct scrubber *scrubber = CONTAINER_OF(task, struct scrubber, committed);
    struct jobs *jobs = scrubber->jobs;
    if (jobs_include(jobs, &scrubbing)) {
        finish_scrub(scrubber,
                     FAIL(&scrubber->scrub->call.error, -EBUSY, "a scrub is running already"));
        return;
    }
    job_begin(jobs, &scrubber->job, &scrubbing, &scrubber->scrub->progress);
    damage_begin_scrub(jobs->space);
    scrubber->buffer = allocate_io_buffer((size_t)SCRUB_SPAN_BLOCKS * BLOCK_BYTES);
    scrubber->watch.fire = watch_for_cancel;
    timer_start(jobs->loop, &scrubber->watch, WATCH_INTERVAL);
    scrub_continue(scrubber, scrub_pages);
}

/* The commit puts what is staged on the disk, where the scrub can test it. */
void scrub_start(struct jobs *jobs, struct pool_scrub *scrub)
{
    scrub->progress = (struct job_progress){.total_bytes = catalog_logical_bytes(jobs->catalog)};
    scrub->lost_bytes = 0;
    struct scrubber *scrubber = NEW(struct scrubber);
    scrubber->jobs = jobs;
    scrubber->scrub = scrub;
    scrubber->committed.run = begin;
    journal_commit(jobs->txn, &scrubber->committed);
}
