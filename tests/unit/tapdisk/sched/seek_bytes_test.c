/* What the scheduler finds that a seek costs, by watching guests and by a survey. */
#include "tapdisk/sched/seek_survey.h"
#include "tests/support/assert_near.h"
#include "tests/support/load.h"

#include <math.h>

#define DISK_SEEK_BYTES 1.2e6

static const struct device_timing memory_timing = {
    .channels = 1, .read_time = 3 * MICROSECOND, .bytes_per_second = 5000000000};

static const struct workload small_reads = {.mean_bytes = 4 * KIB, .exact_size = true};
static const struct workload long_reads = {.mean_bytes = MIB, .exact_size = true};
static const struct workload appends = {
    .mean_bytes = 4 * KIB, .writes_per_read = INFINITY, .appends = true, .flushes = true};

struct awaited_survey {
    struct task task;
    bool is_over;
};

static void note_over(struct task *task)
{
    CONTAINER_OF(task, struct awaited_survey, task)->is_over = true;
}

static void survey(struct scheduler *scheduler, struct stage *device, uint64_t length)
{
    struct awaited_survey awaited = {.task.run = note_over};
    seek_survey_start(scheduler, device, 0, length, &awaited.task);
    loop_run_until(device->loop, &awaited.is_over);
}

static uint64_t survey_beside(const struct device_timing *timing, const struct workload *workload)
{
    struct rig *rig = rig_new(timing, true);
    if (workload)
        rig_add_load(rig, "guest", workload, 16);
    loop_run_for(rig->loop, 20 * MILLISECOND);
    assert_false(scheduler_knows_seek_bytes(rig->scheduler));
    survey(rig->scheduler, rig->device, 64 * GIB);
    assert_true(scheduler_knows_seek_bytes(rig->scheduler));
    uint64_t bytes = scheduler_seek_bytes(rig->scheduler);
    loop_run_for(rig->loop, 100 * MILLISECOND);
    assert_int_equal(scheduler_seek_bytes(rig->scheduler), bytes);
    rig_free(rig);
    return bytes;
}

TEST(a_survey_tells_a_disk_from_an_ssd_whatever_guests_are_doing)
{
    const struct workload *workloads[] = {NULL, &small_reads, &long_reads, &appends};
    for (size_t i = 0; i < ARRAY_SIZE(workloads); i++) {
        assert_near(survey_beside(&disk_timing, workloads[i]), DISK_SEEK_BYTES, 0.25);
        assert_between(survey_beside(&ssd_timing, workloads[i]), 4 * KIB, 8 * KIB);
        assert_between(survey_beside(&aged_ssd_timing, workloads[i]), 4 * KIB, 8 * KIB);
    }
    assert_between(survey_beside(&memory_timing, NULL), 4 * KIB, 8 * KIB);
}

TEST(a_survey_sees_that_slow_storage_works_on_many_requests_at_once)
{
    const struct device_timing cluster = {
        .channels = 32, .read_time = 2 * MILLISECOND, .bytes_per_second = 16000000};
    assert_between(survey_beside(&cluster, NULL), 8 * KIB, 64 * KIB);
}

TEST(a_survey_that_cannot_read_or_has_no_room_concludes_nothing)
{
    struct rig *rig = rig_new(&disk_timing, true);
    struct sim_medium *medium = sim_medium_new(GIB);
    struct sim_device *device = sim_device_new(rig->loop, medium, BLOCK_BYTES, 1);
    survey(rig->scheduler, &device->stage, MIB);
    device->fault.reads = true;
    survey(rig->scheduler, &device->stage, GIB);
    assert_false(scheduler_knows_seek_bytes(rig->scheduler));
    stage_close(&device->stage);
    sim_medium_free(medium);
    rig_free(rig);
}

static void assert_estimate_stays(const struct device_timing *timing, const char *reader,
                                  const struct workload *reads, double low, double high)
{
    uint64_t step = timing->seek_time ? SECOND : 10 * MILLISECOND;
    struct rig *rig = rig_new(timing, true);
    rig_add_load(rig, reader, reads, 4);
    loop_run_for(rig->loop, 5 * step);
    for (unsigned i = 0; i < 40; i++) {
        if (i == 10)
            rig_add_load(rig, "writer", &appends, 1);
        assert_between(scheduler_seek_bytes(rig->scheduler), low, high);
        loop_run_for(rig->loop, step);
    }
    rig_free(rig);
}

TEST(reads_alone_give_a_steady_estimate)
{
    double low = 0.8 * DISK_SEEK_BYTES;
    double high = 1.2 * DISK_SEEK_BYTES;
    assert_estimate_stays(&disk_timing, "guest", &small_reads, low, high);
    assert_estimate_stays(&disk_timing, NULL, &long_reads, low, high);
    assert_estimate_stays(&ssd_timing, "guest", &small_reads, 4 * KIB, 8 * KIB);
    assert_estimate_stays(&ssd_timing, NULL, &long_reads, 4 * KIB, 8 * KIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_survey_tells_a_disk_from_an_ssd_whatever_guests_are_doing),
        cmocka_unit_test(a_survey_sees_that_slow_storage_works_on_many_requests_at_once),
        cmocka_unit_test(a_survey_that_cannot_read_or_has_no_room_concludes_nothing),
        cmocka_unit_test(reads_alone_give_a_steady_estimate),
    };
    return RUN_TESTS(tests);
}
