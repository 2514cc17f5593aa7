#include "tapdisk/store/jobs/job.h"

/* Jobs go on, however slowly, whatever the guests do. */
#define LONGEST_REST (120 * SECOND)

/* A job that is waiting for something in its turn must not hold up the others. */
#define LONGEST_TURN SECOND

/* How long a turn waits for the few requests of an almost idle pool to end. */
#define LONGEST_COURTESY (100 * MILLISECOND)

#define SHORTEST_POLL MILLISECOND
#define LONGEST_POLL (100 * MILLISECOND)

static void poll_rests(struct timer *timer);
static void note_checkpointed(struct task *task);

void jobs_init(struct jobs *jobs, struct catalog *catalog, struct volume_set *set,
               struct callback on_release)
{
    *jobs = (struct jobs){
        .backing = catalog->backing,
        .txn = catalog->txn,
        .space = catalog->space,
        .catalog = catalog,
        .set = set,
        .loop = catalog->backing->loop,
        .on_release = on_release,
        .interference = volume_set_interference(set),
        .poll.fire = poll_rests,
        .checkpointed.run = note_checkpointed,
    };
    list_init(&jobs->running);
    list_init(&jobs->resting);
}

bool jobs_include(const struct jobs *jobs, const struct job_kind *kind)
{
    LIST_EACH (link, &jobs->running)
        if (CONTAINER_OF(link, struct background_job, link)->kind == kind)
            return true;
    return false;
}

size_t jobs_list(const struct jobs *jobs, struct job_progress *list, size_t most)
{
    size_t count = 0;
    LIST_EACH (link, &jobs->running)
        if (count < most)
            list[count++] = *CONTAINER_OF(link, struct background_job, link)->progress;
    return count;
}

bool job_gives_way(const struct background_job *job)
{
    return !(job->kind->is_urgent && job->kind->is_urgent(job)) &&
           !interference_is_idle(job->jobs->interference);
}

static bool may_rest(const struct background_job *job)
{
    return job->kind->is_throttled && !job->is_hurried && job_gives_way(job);
}

/* What an urgent job costs the guests is not held against the others. */
static void begin_turn(struct background_job *job)
{
    struct jobs *jobs = job->jobs;
    job->has_turn = job->kind->is_throttled && !(job->kind->is_urgent && job->kind->is_urgent(job));
    if (!job->has_turn)
        return;
    jobs->turns++;
    jobs->last_turn_at = loop_now(jobs->loop);
    interference_begin(jobs->interference);
}

static void note_checkpointed(struct task *task)
{
    interference_end(CONTAINER_OF(task, struct jobs, checkpointed)->interference);
}

static void end_turn(struct background_job *job)
{
    struct jobs *jobs = job->jobs;
    if (!job->has_turn)
        return;
    job->has_turn = false;
    jobs->turns--;
    jobs->last_turn_at = loop_now(jobs->loop);
    /* The turn's changes may be what has started a checkpoint. */
    if (list_is_linked(&jobs->checkpointed.link) ||
        !checkpoint_await(jobs->txn, &jobs->checkpointed))
        interference_end(jobs->interference);
}

static void resume(struct task *task)
{
    struct background_job *job = CONTAINER_OF(task, struct background_job, resumption);
    job->is_hurried = false;
    job->kind->resume(job);
}

static void end_rest(struct background_job *job)
{
    list_remove(&job->rest_link);
    begin_turn(job);
    loop_defer(job->jobs->loop, &job->resumption);
}

static bool next_turn_is_due(struct jobs *jobs, uint64_t waited)
{
    if (waited >= LONGEST_REST)
        interference_forgive(jobs->interference);
    if (jobs->turns > 0 && waited < LONGEST_TURN)
        return false;
    switch (interference_verdict(jobs->interference)) {
    case GUESTS_NEED_REST:
        return waited >= LONGEST_REST;
    case GUESTS_ARE_FINISHING:
        return waited >= LONGEST_COURTESY;
    default:
        return true;
    }
}

static void poll_rests(struct timer *timer)
{
    struct jobs *jobs = CONTAINER_OF(timer, struct jobs, poll);
    LIST_EACH (link, &jobs->resting) {
        struct background_job *job = CONTAINER_OF(link, struct background_job, rest_link);
        if (!may_rest(job))
            end_rest(job);
    }
    uint64_t waited = loop_now(jobs->loop) - jobs->last_turn_at;
    if (!list_is_empty(&jobs->resting) && next_turn_is_due(jobs, waited))
        end_rest(CONTAINER_OF(jobs->resting.next, struct background_job, rest_link));
    if (list_is_empty(&jobs->resting))
        timer_stop(jobs->loop, timer);
    else
        timer_start(jobs->loop, timer, clamp_u64(waited / 8, SHORTEST_POLL, LONGEST_POLL));
}

static void start_rest(struct task *task)
{
    struct background_job *job = CONTAINER_OF(task, struct background_job, settled);
    end_turn(job);
    list_append(&job->jobs->resting, &job->rest_link);
    poll_rests(&job->jobs->poll);
}

void job_begin(struct jobs *jobs, struct background_job *job, const struct job_kind *kind,
               struct job_progress *progress)
{
    *job = (struct background_job){
        .kind = kind,
        .jobs = jobs,
        .progress = progress,
        .settled.run = start_rest,
        .resumption.run = resume,
    };
    progress->kind = kind->name;
    list_append(&jobs->running, &job->link);
    interference_watch(jobs->interference, true);
    begin_turn(job);
}

void job_end(struct background_job *job)
{
    struct jobs *jobs = job->jobs;
    if (!job_is_running(job))
        return;
    end_turn(job);
    list_remove(&job->link);
    list_remove(&job->rest_link);
    task_cancel(&job->settled);
    task_cancel(&job->resumption);
    poll_rests(&jobs->poll);
    if (!list_is_empty(&jobs->running))
        return;
    /* Nothing of the throttle's is left on the loop for a pool that closes. */
    if (list_is_linked(&jobs->checkpointed.link)) {
        task_cancel(&jobs->checkpointed);
        interference_end(jobs->interference);
    }
    interference_watch(jobs->interference, false);
}

bool job_is_running(const struct background_job *job)
{
    return list_is_linked(&job->link);
}

void job_rest(struct background_job *job)
{
    struct txn *txn = job->jobs->txn;
    /* Dirtying pages faster than checkpoints clean them would stall every writer. */
    if (job->kind->is_throttled && checkpoint_is_behind(txn) &&
        checkpoint_await(txn, &job->settled))
        return;
    if (may_rest(job) && interference_has_busy_guests(job->jobs->interference))
        journal_commit(txn, &job->settled); /* so that what it delays counts as the turn's */
    else
        loop_defer(job->jobs->loop, &job->settled);
}

void job_hurry(struct background_job *job)
{
    if (!job_is_running(job))
        return;
    job->is_hurried = list_is_linked(&job->settled.link) || list_is_linked(&job->rest_link);
    poll_rests(&job->jobs->poll);
}

void job_hold(struct catalog_entry *volume)
{
    if (volume)
        volume->holds++;
}

void job_release(struct jobs *jobs, struct catalog_entry *volume)
{
    if (volume && --volume->holds == 0)
        callback_run(jobs->on_release);
}
