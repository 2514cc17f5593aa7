/* Deleting the large volume beside a busy neighbour, and on an idle disk. */
#include "tests/support/large_pool.h"

#include "common/memory.h"
#include "tests/support/load.h"
#include "tests/support/process.h"

#include <err.h>
#include <stdlib.h>

#define LEAST_MIB_PER_SECOND 50

/* Each runs for several of the deletion's batches. */
static const struct neighbour {
    const char *name;
    const struct device_timing *timing;
    enum request_kind kind;
    bool marks_speed;
    uint64_t pause;
    size_t requests;
} neighbours[] = {
    {"disk, reads", &disk_timing, REQUEST_READ, true, 20 * MICROSECOND, 40000},
    {"disk, a read every 50 ms", &disk_timing, REQUEST_READ, false, 42 * MILLISECOND, 5000},
    {"disk, flushed writes", &disk_timing, REQUEST_WRITE, false, 20 * MICROSECOND, 4000},
    {"SSD, reads", &ssd_timing, REQUEST_READ, false, 20 * MICROSECOND, 50000},
    {"SSD, flushed writes", &ssd_timing, REQUEST_WRITE, false, 20 * MICROSECOND, 30000},
};

/* In shared memory. */
struct comparison {
    struct large_pool *large;
    const struct neighbour *neighbour;
    double p99_alone[ARRAY_SIZE(neighbours)];
};

static void watch_neighbour(void *context)
{
    struct comparison *comparison = context;
    const struct neighbour *neighbour = comparison->neighbour;
    struct timed_pool *timed = large_pool_open(comparison->large, neighbour->timing);
    struct client client = large_pool_client(timed, "neighbour", neighbour->kind);
    size_t count = neighbour->requests;
    AUTO_FREE uint64_t *latencies = allocate_zeroed(count, sizeof(*latencies));
    client.latencies = latencies;
    client.pause = neighbour->pause;
    clients_run(&client, 1, count); /* brings its map into memory */
    uint64_t before = timed_pool_status(timed).deleting_bytes;
    double rate = clients_run(&client, 1, count);
    uint64_t left = timed_pool_status(timed).deleting_bytes;
    client_detach(&client);
    timed_pool_free(timed);

    uint64_t p99 = sort_for_p99(latencies, count);
    double *alone = &comparison->p99_alone[neighbour - neighbours];
    if (*alone == 0) {
        *alone = (double)p99;
        return;
    }
    if (left == 0)
        errx(EXIT_FAILURE, "the volume was gone before the measurement ended; map more");
    struct targets *targets = &comparison->large->targets;
    expect_at_most(targets, neighbour->name, (double)p99 / *alone, "times", 2);
    print_figure("  p99 alone", *alone / MILLISECOND, "ms");
    print_figure("  longest request meanwhile", (double)latencies[count - 1] / MILLISECOND, "ms");
    double speed = (double)(before - left) / MIB * rate / (double)count;
    if (neighbour->marks_speed)
        expect_at_least(targets, "  space comes back at", speed, "MiB/s", LEAST_MIB_PER_SECOND);
    else
        print_figure("  space comes back at", speed, "MiB/s");
}

static void watch_neighbours(struct comparison *comparison)
{
    for (size_t i = 0; i < ARRAY_SIZE(neighbours); i++) {
        comparison->neighbour = &neighbours[i];
        run_in_child(watch_neighbour, comparison);
    }
}

static void delete_large(void *context)
{
    struct timed_pool *timed = large_pool_open(context, &disk_timing);
    timed_pool_delete(timed, "large");
    timed_pool_free(timed);
}

static void measure_idle_deletion(void *context)
{
    struct timed_pool *timed = large_pool_open(context, &disk_timing);
    uint64_t before = timed_pool_status(timed).deleting_bytes;
    uint64_t start = timed->clock.now;
    while (timed_pool_status(timed).deleting_bytes > before - before / 8)
        loop_turn(timed->loop);
    print_figure("on the idle disk, space comes back at",
                 (double)before / 8 / MIB * SECOND / (double)(timed->clock.now - start), "MiB/s");
}

void large_pool_measure_deletion(struct large_pool *large)
{
    struct comparison *comparison = map_shared_zeroes(sizeof(*comparison));
    comparison->large = large;
    watch_neighbours(comparison);
    run_in_child(delete_large, large);
    watch_neighbours(comparison);
    run_in_child(measure_idle_deletion, large);
}
