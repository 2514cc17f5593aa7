/* What the throttle lets jobs have of the disk, and what guests notice of them. */
#include "common/compare.h"
#include "common/memory.h"
#include "tapdisk/store/pool_state.h"
#include "tests/support/assert_near.h"
#include "tests/support/busy_pool.h"
#include "tests/support/unit.h"

#include <stdio.h>
#include <stdlib.h>

#define JOBS 6
#define READS_PER_TURN 3
#define READ_BYTES (2 * MIB)

/* It reads past the scheduler, as a commit would write, so that only the throttle holds it. */
struct reading_job {
    struct background_job job;
    struct job_progress progress;
    struct request request;
    unsigned turns;
    bool is_urgent;
    bool is_stopped;
};

struct crew {
    struct timed_pool *timed;
    struct reading_job jobs[JOBS];
    size_t count;
    void *buffer;
};

static void read_more(struct reading_job *reading)
{
    reading->request.offset = 32 * GIB + reading->progress.done_bytes * 2 % GIB;
    backing_submit(reading->job.jobs->backing, &reading->request);
}

static void finish_read(struct request *request)
{
    struct reading_job *reading = CONTAINER_OF(request, struct reading_job, request);
    reading->progress.done_bytes += READ_BYTES;
    if (reading->progress.done_bytes % (READS_PER_TURN * READ_BYTES))
        read_more(reading);
    else
        job_rest(&reading->job);
}

static void resume(struct background_job *job)
{
    struct reading_job *reading = CONTAINER_OF(job, struct reading_job, job);
    reading->turns++;
    if (reading->is_stopped)
        job_end(job);
    else
        read_more(reading);
}

static bool is_urgent(const struct background_job *job)
{
    return CONTAINER_OF(job, struct reading_job, job)->is_urgent;
}

static void start_crew(struct crew *crew, struct timed_pool *timed, size_t count)
{
    static const struct job_kind kind = {"read", resume, true, is_urgent};
    *crew = (struct crew){.timed = timed, .count = count, .buffer = allocate_io_buffer(READ_BYTES)};
    for (struct reading_job *reading = crew->jobs; reading < crew->jobs + count; reading++) {
        reading->request =
            block_request(REQUEST_READ, 0, READ_BYTES / BLOCK_BYTES, crew->buffer, finish_read);
        job_begin(&timed->pool->jobs, &reading->job, &kind, &reading->progress);
        job_rest(&reading->job);
    }
}

static void stop_crew(struct crew *crew)
{
    for (struct reading_job *reading = crew->jobs; reading < crew->jobs + crew->count; reading++) {
        reading->is_stopped = true;
        job_hurry(&reading->job);
        while (job_is_running(&reading->job)) {
            loop_turn(crew->timed->loop);
            job_hurry(&reading->job);
        }
    }
    free(crew->buffer);
    timed_pool_free(crew->timed);
}

/* Of the modelled hard disk's time. */
static double share_of(const struct crew *crew, uint64_t duration)
{
    uint64_t reads = 0;
    for (size_t i = 0; i < crew->count; i++)
        reads += crew->jobs[i].progress.done_bytes / READ_BYTES;
    uint64_t read_time = disk_timing.seek_time + READ_BYTES * SECOND / disk_timing.bytes_per_second;
    return (double)(reads * read_time) / (double)duration;
}

static void assert_p99_holds(const struct device_timing *timing, struct neighbour_load load)
{
    struct timed_pool *timed = busy_pool_new(timing, 0);
    timed_pool_restart(timed);
    struct neighbour_figures alone = busy_pool_run_neighbour(timed, &load);
    struct crew crew;
    start_crew(&crew, timed, JOBS);
    struct neighbour_figures beside = busy_pool_run_neighbour(timed, &load);
    printf("# p99 %.2f times, throughput %.2f times, %u turns each\n",
           (double)beside.p99 / (double)alone.p99, (double)alone.duration / (double)beside.duration,
           crew.jobs[JOBS - 1].turns);
    assert_in_range(beside.p99, 0, 2 * alone.p99);
    assert_in_range(beside.duration, 0, alone.duration * 8 / 7);
    assert_true(crew.jobs[JOBS - 1].turns > 0);
    assert_in_range(crew.jobs[0].turns - crew.jobs[JOBS - 1].turns, 0, 1);
    stop_crew(&crew);
}

TEST(six_jobs_share_the_turns_and_at_most_double_the_p99_of_a_guest_that_awaits_each_answer)
{
    assert_p99_holds(&disk_timing, (struct neighbour_load){REQUEST_READ, .requests = 6000});
    assert_p99_holds(&disk_timing,
                     (struct neighbour_load){REQUEST_READ, 42 * MILLISECOND, .requests = 4000});
    assert_p99_holds(&disk_timing, (struct neighbour_load){REQUEST_WRITE, .requests = 4000});
    assert_p99_holds(&ssd_timing, (struct neighbour_load){REQUEST_READ, .requests = 20000});
    assert_p99_holds(&ssd_timing, (struct neighbour_load){REQUEST_WRITE, .requests = 12000});
}

TEST(six_jobs_at_most_double_the_p99_of_a_guest_whose_requests_queue_up)
{
    assert_p99_holds(
        &disk_timing,
        (struct neighbour_load){REQUEST_READ, .interval = 16 * MILLISECOND, .requests = 12000});
    assert_p99_holds(
        &disk_timing,
        (struct neighbour_load){REQUEST_WRITE, .interval = 50 * MILLISECOND, .requests = 4000});
    assert_p99_holds(&ssd_timing, (struct neighbour_load){REQUEST_READ, .interval = MILLISECOND,
                                                          .requests = 40000});
}

TEST(jobs_have_all_of_an_idle_disk)
{
    struct timed_pool *timed = busy_pool_new(&disk_timing, 0);
    timed_pool_restart(timed);
    struct crew crew;
    start_crew(&crew, timed, 1);
    loop_run_for(timed->loop, 2 * SECOND);
    assert_false(job_gives_way(&crew.jobs[0].job));
    assert_between(share_of(&crew, 2 * SECOND), 0.97, 1);
    stop_crew(&crew);
}

TEST(a_trickle_of_requests_leaves_jobs_most_of_the_disk_and_waits_for_one_job_at_a_time)
{
    struct timed_pool *timed = busy_pool_new(&disk_timing, 0);
    timed_pool_restart(timed);
    struct neighbour_load load = {REQUEST_READ, 300 * MILLISECOND, .requests = 30};
    busy_pool_run_neighbour(timed, &load);
    struct crew crew;
    start_crew(&crew, timed, JOBS);
    struct neighbour_figures figures = busy_pool_run_neighbour(timed, &load);
    assert_true(job_gives_way(&crew.jobs[0].job));
    assert_between(share_of(&crew, figures.duration), 0.85, 1);
    assert_in_range(figures.longest, 0, 60 * MILLISECOND);
    stop_crew(&crew);
}

/* Leaves the job at the start of a long rest. */
static unsigned run_until_rest(struct crew *crew)
{
    unsigned turns = crew->jobs[0].turns;
    while (crew->jobs[0].turns < turns + 3 || !list_is_linked(&crew->jobs[0].job.rest_link))
        busy_pool_run_neighbour(crew->timed, &(struct neighbour_load){REQUEST_READ, .requests = 1});
    return crew->jobs[0].turns;
}

TEST(a_rest_ends_when_the_job_is_hurried_or_urgent_or_the_guests_fall_silent)
{
    struct timed_pool *timed = busy_pool_new(&disk_timing, 0);
    timed_pool_restart(timed);
    struct crew crew;
    start_crew(&crew, timed, 1);
    struct reading_job *reading = &crew.jobs[0];
    struct neighbour_load moment = {REQUEST_READ, .requests = 20};
    busy_pool_run_neighbour(timed, &(struct neighbour_load){REQUEST_READ, .requests = 200});

    unsigned turns = run_until_rest(&crew);
    busy_pool_run_neighbour(timed, &moment);
    assert_int_equal(reading->turns, turns);
    job_hurry(&reading->job);
    assert_int_equal(reading->turns, turns);
    busy_pool_run_neighbour(timed, &moment);
    assert_int_equal(reading->turns, turns + 1);

    reading->is_urgent = true;
    busy_pool_run_neighbour(timed, &moment);
    assert_true(reading->turns > turns + 2);
    reading->is_urgent = false;

    turns = run_until_rest(&crew);
    loop_run_for(timed->loop, 1200 * MILLISECOND);
    assert_true(reading->turns > turns);
    stop_crew(&crew);
}

TEST(a_guest_with_fast_answers_earns_no_turns_at_the_cost_of_a_slow_one)
{
    struct timed_pool *timed = busy_pool_new(&disk_timing, 0);
    timed_pool_create(timed, "empty", GIB, 0);
    timed_pool_restart(timed);
    struct client fast = {.kind = REQUEST_READ,
                          .pattern = CLIENT_RANDOM,
                          .request_bytes = BLOCK_BYTES,
                          .span_bytes = GIB,
                          .pause = MILLISECOND};
    client_attach(&fast, timed, "empty");
    client_start(&fast, UINT64_MAX, 0);
    struct neighbour_load load = {REQUEST_READ, .requests = 4000};
    uint64_t alone = busy_pool_run_neighbour(timed, &load).p99;
    struct crew crew;
    start_crew(&crew, timed, 2);
    assert_in_range(busy_pool_run_neighbour(timed, &load).p99, 0, 2 * alone);
    client_stop(&fast);
    client_detach(&fast);
    stop_crew(&crew);
}

#define GUESTS 20

/* Each has a volume of its own. Returns the p99 of all their requests. */
static uint64_t run_guests(struct timed_pool *timed, struct neighbour_load load)
{
    size_t count = GUESTS * load.requests;
    AUTO_FREE uint64_t *latencies = allocate_zeroed(count, sizeof(*latencies));
    struct client clients[GUESTS];
    for (size_t i = 0; i < GUESTS; i++) {
        AUTO_FREE char *name = format_string("guest%zu", i);
        if (!pool_find_volume(timed->pool, name))
            timed_pool_clone(timed, "neighbour", name);
        clients[i] = (struct client){.kind = load.kind,
                                     .pattern = CLIENT_RANDOM,
                                     .request_bytes = BLOCK_BYTES,
                                     .span_bytes = MIB / 2,
                                     .pause = load.pause + i * load.pause / 100,
                                     .data = CLIENT_FILLER,
                                     .latencies = latencies + i * load.requests};
        client_attach(&clients[i], timed, name);
    }
    for (size_t i = 0; i < GUESTS; i++)
        client_start(&clients[i], load.requests, i * load.pause / GUESTS);
    for (size_t i = 0; i < GUESTS; i++) {
        client_wait(&clients[i]);
        client_detach(&clients[i]);
    }
    qsort(latencies, count, sizeof(*latencies), compare_u64);
    return latencies[count * 99 / 100];
}

TEST(twenty_guests_that_only_trickle_are_spared_once_they_keep_the_disk_busy_together)
{
    struct timed_pool *timed = busy_pool_new(&disk_timing, 0);
    timed_pool_restart(timed);
    struct neighbour_load load = {REQUEST_READ, 300 * MILLISECOND, .requests = 400};
    uint64_t alone = run_guests(timed, load);
    struct crew crew;
    start_crew(&crew, timed, JOBS);
    assert_in_range(run_guests(timed, load), 0, 2 * alone);
    stop_crew(&crew);
}

TEST(twenty_guests_that_flush_every_five_seconds_leave_jobs_most_of_the_disk)
{
    struct timed_pool *timed = busy_pool_new(&disk_timing, 0);
    struct neighbour_load load = {REQUEST_WRITE, 5 * SECOND, .requests = 4};
    run_guests(timed, load);
    struct crew crew;
    start_crew(&crew, timed, JOBS);
    uint64_t start = timed->clock.now;
    uint64_t p99 = run_guests(timed, load);
    printf("# p99 %.0f ms, and jobs had %.2f of the disk\n", (double)p99 / MILLISECOND,
           share_of(&crew, timed->clock.now - start));
    assert_in_range(p99, 0, 250 * MILLISECOND);
    assert_between(share_of(&crew, timed->clock.now - start), 0.6, 1);
    stop_crew(&crew);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(
            six_jobs_share_the_turns_and_at_most_double_the_p99_of_a_guest_that_awaits_each_answer),
        cmocka_unit_test(six_jobs_at_most_double_the_p99_of_a_guest_whose_requests_queue_up),
        cmocka_unit_test(jobs_have_all_of_an_idle_disk),
        cmocka_unit_test(
            a_trickle_of_requests_leaves_jobs_most_of_the_disk_and_waits_for_one_job_at_a_time),
        cmocka_unit_test(a_rest_ends_when_the_job_is_hurried_or_urgent_or_the_guests_fall_silent),
        cmocka_unit_test(a_guest_with_fast_answers_earns_no_turns_at_the_cost_of_a_slow_one),
        cmocka_unit_test(
            twenty_guests_that_only_trickle_are_spared_once_they_keep_the_disk_busy_together),
        cmocka_unit_test(twenty_guests_that_flush_every_five_seconds_leave_jobs_most_of_the_disk),
    };
    return RUN_TESTS(tests);
}
