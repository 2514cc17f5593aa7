/*
 * A pool on the modelled disk with one large volume, which is overwritten twice at random. The
 * mover then gets idle time. The arguments are the device's size, how many percent of the pool the
 * volume fills, and the size of the random writes; without any, it runs the standard cases.
 */
#include "common/memory.h"
#include "common/units.h"
#include "tests/support/aging.h"
#include "tests/support/busy_pool.h"
#include "tests/support/load.h"
#include "tests/support/process.h"
#include "tests/support/targets.h"

#include <err.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

/* The pass marks for the random writes are for such a pool. */
#define STANDARD_PERCENT 80

/* The neighbour comes back this often while the mover works, so as to meet all its phases. */
#define IDLE_READS_BETWEEN_VISITS 2

static const struct {
    const char *name;
    struct neighbour_load load;
} neighbours[] = {
    {"  a reader's p99, over that without",
     {.kind = REQUEST_READ, .pause = 20 * MICROSECOND, .requests = 5000}},
    {"  a flushing writer's", {.kind = REQUEST_WRITE, .pause = 20 * MICROSECOND, .requests = 2000}},
};

/* In shared memory. */
struct experiment {
    uint64_t device_bytes;
    uint64_t percent;
    uint64_t request_bytes;
    struct targets targets;

    struct timed_pool *timed;
    uint64_t volume_bytes;
    uint64_t new_read_time;
    uint64_t new_write_time;
    uint64_t p99_alone[ARRAY_SIZE(neighbours)];
};

static void start_new(struct experiment *experiment)
{
    struct timed_pool *timed = experiment->timed = aging_pool_new(experiment->device_bytes);
    uint64_t bytes = experiment->volume_bytes =
        round_down(timed_pool_status(timed).capacity_bytes * experiment->percent / 100, MIB);
    timed_pool_create(timed, "neighbour", 8 * MIB, 8 * MIB);
    timed_pool_create(timed, "aging", bytes, 0);
    experiment->new_write_time = aging_write_time(timed, "aging", bytes);
    timed_pool_restart(timed);
    experiment->new_read_time = aging_read_time(timed, "aging", bytes);
    print_figure("new: sequential write", megabytes_per_second(bytes, experiment->new_write_time),
                 "MB/s");
    print_figure("new: sequential read", megabytes_per_second(bytes, experiment->new_read_time),
                 "MB/s");
    pool_set_upkeep(timed->pool, DEFRAG_OFF, DISCARD_ON);
    for (size_t i = 0; i < ARRAY_SIZE(neighbours); i++)
        experiment->p99_alone[i] = busy_pool_run_neighbour(timed, &neighbours[i].load).p99;
    pool_set_upkeep(timed->pool, DEFRAG_AUTO, DISCARD_ON);
}

static void overwrite_twice(struct experiment *experiment)
{
    struct timed_pool *timed = experiment->timed;
    struct client writer = aging_writer(timed, "aging");
    writer.pattern = CLIENT_RANDOM;
    writer.request_bytes = experiment->request_bytes;
    print_figure("first random overwrite", client_run_pass(&writer) / 1e6, "MB/s");
    uint64_t written = timed->disk.lean.written_bytes;
    double rate = client_run_pass(&writer) / 1e6;
    if (experiment->percent == STANDARD_PERCENT)
        expect_at_least(&experiment->targets, "second, in the steady state", rate, "MB/s", 8);
    else
        print_figure("second, in the steady state", rate, "MB/s");
    print_figure("  write amplification",
                 (double)(timed->disk.lean.written_bytes - written) / (double)writer.span_bytes,
                 "times");
    print_figure("  the longest write", (double)writer.longest / MILLISECOND, "ms");
    client_detach(&writer);
    print_figure("aged: sequential read",
                 megabytes_per_second(16 * MIB, aging_read_time(timed, "aging", 16 * MIB)), "MB/s");
    print_figure("  fragmentation", timed_pool_status(timed).fragmentation, "");
}

/* Copies a hundredth of the volume, and returns how many percent of that dedup has found. */
static double copy_part(struct experiment *experiment, const char *name, uint64_t part)
{
    struct timed_pool *timed = experiment->timed;
    uint64_t bytes = round_up(experiment->volume_bytes / 100, MIB);
    timed_pool_create(timed, name, bytes, 0);
    uint64_t used = timed_pool_status(timed).used_bytes;
    struct stage *source = volume_open(pool_find_volume(timed->pool, "aging"));
    struct stage *copy = volume_open(pool_find_volume(timed->pool, name));
    AUTO_FREE void *data = allocate_io_buffer(MIB);
    for (uint64_t offset = 0; offset < bytes; offset += MIB)
        if (stage_run(source, REQUEST_READ, part * bytes + offset, MIB, data) < 0 ||
            stage_run(copy, REQUEST_WRITE, offset, MIB, data) < 0)
            errx(EXIT_FAILURE, "the copy has failed");
    stage_close(source);
    stage_close(copy);
    return 100 - 100 * (double)(timed_pool_status(timed).used_bytes - used) / (double)bytes;
}

struct visits {
    uint64_t *latencies;
    size_t count;
    uint64_t worst_p99;
};

static void visit(struct timed_pool *timed, const struct neighbour_load *load,
                  struct visits *visits)
{
    struct neighbour_load recorded = *load;
    visits->latencies =
        reallocate(visits->latencies, visits->count + load->requests, sizeof(uint64_t));
    recorded.latencies = visits->latencies + visits->count;
    visits->count += load->requests;
    visits->worst_p99 = max_u64(visits->worst_p99, busy_pool_run_neighbour(timed, &recorded).p99);
}

/* The neighbour's visits are not counted as idle time. */
static void let_mover_work(struct experiment *experiment)
{
    struct timed_pool *timed = experiment->timed;
    struct visits visits[ARRAY_SIZE(neighbours)] = {0};
    uint64_t idle_time = 0;
    uint64_t moved = timed_pool_status(timed).moved_bytes;
    for (; idle_time < 900 * SECOND && !mover_is_working(timed); idle_time += SECOND)
        loop_run_for(timed->loop, SECOND);
    while (mover_is_working(timed)) {
        for (size_t i = 0; i < ARRAY_SIZE(neighbours); i++)
            visit(timed, &neighbours[i].load, &visits[i]);
        uint64_t end = idle_time + IDLE_READS_BETWEEN_VISITS * experiment->new_read_time;
        for (; idle_time < end && mover_is_working(timed); idle_time += SECOND)
            loop_run_for(timed->loop, SECOND);
    }
    uint64_t start = timed->clock.now;
    idle_time += await_movers_rest(timed) - start;
    expect_at_most(&experiment->targets, "idle time until the mover rests",
                   (double)idle_time / (double)experiment->new_read_time, "reads", 30);
    print_figure("  that is", (double)idle_time / SECOND / 60, "minutes");
    print_figure("  each block has moved",
                 (double)(timed_pool_status(timed).moved_bytes - moved) /
                     (double)experiment->volume_bytes,
                 "times");
    for (size_t i = 0; i < ARRAY_SIZE(neighbours); i++) {
        double alone = (double)experiment->p99_alone[i];
        if (visits[i].count == 0)
            errx(EXIT_FAILURE, "the mover has not started");
        expect_at_most(&experiment->targets, neighbours[i].name,
                       (double)sort_for_p99(visits[i].latencies, visits[i].count) / alone, "times",
                       2);
        print_figure("    in the worst visit", (double)visits[i].worst_p99 / alone, "times");
        free(visits[i].latencies);
    }
}

static void defragment(struct experiment *experiment)
{
    struct timed_pool *timed = experiment->timed;
    struct targets *targets = &experiment->targets;
    pool_set_upkeep(timed->pool, DEFRAG_OFF, DISCARD_ON);
    double found = copy_part(experiment, "early-copy", 10);
    timed_pool_clone(timed, "aging", "clone");
    uint64_t used = timed_pool_status(timed).used_bytes;
    pool_set_upkeep(timed->pool, DEFRAG_AUTO, DISCARD_ON);
    let_mover_work(experiment);
    print_figure("  fragmentation", timed_pool_status(timed).fragmentation, "");
    expect_at_most(targets, "used_bytes has changed by",
                   100 * fabs((double)timed_pool_status(timed).used_bytes / (double)used - 1), "%",
                   2);
    timed_pool_delete(timed, "clone");
    timed_pool_restart(timed);
    loop_run_for(timed->loop, 60 * SECOND); /* the index is read in the background */
    print_figure("dedup found of a copy, before", found, "%");
    expect_at_least(targets, "  and of another, after", copy_part(experiment, "late-copy", 60), "%",
                    found * 0.98);
    timed_pool_delete(timed, "early-copy");
    timed_pool_delete(timed, "late-copy");
    timed_pool_await_deletions(timed);
}

static void compare_with_new(struct experiment *experiment)
{
    struct timed_pool *timed = experiment->timed;
    uint64_t bytes = experiment->volume_bytes;
    timed_pool_restart(timed);
    uint64_t time = aging_read_time(timed, "aging", bytes);
    print_figure("rested: sequential read", megabytes_per_second(bytes, time), "MB/s");
    expect_at_least(&experiment->targets, "  of new",
                    100 * (double)experiment->new_read_time / (double)time, "%", 75);
    time = aging_write_time(timed, "aging", bytes);
    print_figure("rested: sequential write", megabytes_per_second(bytes, time), "MB/s");
    expect_at_least(&experiment->targets, "  of new",
                    100 * (double)experiment->new_write_time / (double)time, "%", 70);
}

static void age(void *context)
{
    struct experiment *experiment = context;
    printf("%s, %u%% full, overwritten in requests of %s\n",
           format_size(experiment->device_bytes).text, (unsigned)experiment->percent,
           format_size(experiment->request_bytes).text);
    start_new(experiment);
    overwrite_twice(experiment);
    defragment(experiment);
    compare_with_new(experiment);
    timed_pool_free(experiment->timed);
}

int main(int argc, char **argv)
{
    static const uint64_t standard_cases[][3] = {
        {64 * GIB, STANDARD_PERCENT, 4 * KIB},
        {64 * GIB, STANDARD_PERCENT, 64 * KIB},
        {16 * GIB, 95, 4 * KIB},
    };
    struct experiment *experiment = map_shared_zeroes(sizeof(*experiment));
    struct error error;
    setvbuf(stdout, NULL, _IOLBF, 0);
    for (size_t i = 0; i < (argc > 1 ? 1 : ARRAY_SIZE(standard_cases)); i++) {
        experiment->device_bytes = standard_cases[i][0];
        experiment->percent = argc > 2 ? strtoull(argv[2], NULL, 10) : standard_cases[i][1];
        experiment->request_bytes = standard_cases[i][2];
        if ((argc > 1 && parse_size(argv[1], &experiment->device_bytes, &error) < 0) ||
            (argc > 3 && parse_size(argv[3], &experiment->request_bytes, &error) < 0))
            errx(EXIT_FAILURE, "%s", error.message);
        run_in_child(age, experiment);
    }
    return experiment->targets.missed > 0;
}
