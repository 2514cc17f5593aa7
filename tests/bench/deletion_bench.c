/*
 * How fast a deleted volume's space comes back beside a busy guest, on the modelled hard disk, and
 * what that guest notices. An argument such as 4GiB sets the volume's size.
 */
#include "common/memory.h"
#include "common/units.h"
#include "tests/support/busy_pool.h"
#include "tests/support/process.h"
#include "tests/support/targets.h"

#include <err.h>
#include <stdio.h>
#include <stdlib.h>

/* Long enough for the throttle's rests to even out. */
#define WINDOW_REQUESTS 5000

enum shape {
    SHAPE_IN_ORDER,
    SHAPE_SCATTERED,
    SHAPE_SNAPSHOT,
    SHAPE_COUNT,
};

static const char *const shape_names[SHAPE_COUNT] = {
    "A volume that lies in order",
    "A volume that was overwritten once, in random blocks of 4 KiB",
    "A snapshot that still shares four fifths of its leaves",
};

/* In shared memory. */
struct experiment {
    struct targets targets;
    uint64_t bytes;
    enum shape shape;
};

static struct timed_pool *prepare(const struct experiment *experiment)
{
    struct timed_pool *timed = busy_pool_new(&disk_timing, 0);
    busy_pool_fill(timed, "doomed", experiment->bytes);
    if (experiment->shape == SHAPE_SCATTERED)
        busy_pool_scatter(timed, "doomed", BLOCK_BYTES, experiment->bytes / BLOCK_BYTES);
    if (experiment->shape == SHAPE_SNAPSHOT) {
        timed_pool_clone(timed, "doomed", "live");
        busy_pool_scatter(timed, "live", 64 * KIB, experiment->bytes / MIB / 5);
    }
    timed_pool_restart(timed);
    /* Lets the pool discard what those writes freed, and then forget its pages. */
    loop_run_for(timed->loop, 60 * SECOND);
    timed_pool_restart(timed);
    return timed;
}

struct stopwatch {
    struct timer timer;
    struct timed_pool *timed;
    uint64_t elapsed;
};

static void count_second(struct timer *timer)
{
    struct stopwatch *stopwatch = CONTAINER_OF(timer, struct stopwatch, timer);
    stopwatch->elapsed += SECOND;
    if (timed_pool_status(stopwatch->timed).deleting_bytes > 0)
        timer_start(stopwatch->timed->loop, timer, SECOND);
}

static void measure(void *context)
{
    struct experiment *experiment = context;
    struct timed_pool *timed = prepare(experiment);
    struct neighbour_load load = {REQUEST_READ, 20 * MICROSECOND, .requests = 500};
    uint64_t alone = busy_pool_run_neighbour(timed, &load).p99;

    timed_pool_delete(timed, "doomed");
    struct stopwatch stopwatch = {.timer.fire = count_second, .timed = timed};
    timer_start(timed->loop, &stopwatch.timer, SECOND);
    struct neighbour_figures worst = {0};
    load.requests = WINDOW_REQUESTS;
    while (timer_is_running(&stopwatch.timer)) {
        struct neighbour_figures window = busy_pool_run_neighbour(timed, &load);
        worst.p99 = max_u64(worst.p99, window.p99);
        worst.longest = max_u64(worst.longest, window.longest);
    }
    expect_at_least(&experiment->targets, "space comes back at",
                    (double)experiment->bytes / MIB * SECOND / (double)stopwatch.elapsed, "MiB/s",
                    50);
    expect_at_most(&experiment->targets, "worst p99 of 5,000 reads, over that before",
                   (double)worst.p99 / (double)alone, "times", 2);
    print_figure("longest read meanwhile", (double)worst.longest / MILLISECOND, "ms");
}

int main(int argc, char **argv)
{
    struct experiment *experiment = map_shared_zeroes(sizeof(*experiment));
    struct error error;
    experiment->bytes = 40 * GIB;
    if (argc > 1 && parse_size(argv[1], &experiment->bytes, &error) < 0)
        errx(EXIT_FAILURE, "%s", error.message);
    for (; experiment->shape < SHAPE_COUNT; experiment->shape++) {
        puts(shape_names[experiment->shape]);
        run_in_child(measure, experiment);
    }
    return experiment->targets.missed > 0;
}
