/* Random writes and reads all over the large volume, with its metadata on an SSD. */
#include "tests/support/large_pool.h"

#include "common/memory.h"
#include "tapdisk/store/cache_calls.h"
#include "tapdisk/store/pool_state.h"
#include "tests/support/pool_rig.h"
#include "tests/support/process.h"

#include <err.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

/* The metadata takes 1/200 of the volume, and may have a third of the cache. */
#define MAPPED_PER_SSD_BYTE 50

/* What the manual tells admins to allow. */
#define CACHE_MIB_PER_GIB 12

#define WRITERS 32
#define SWEEPS 2
#define WINDOW_WRITES 32000
#define READS 10000

static bool is_warming(const struct timed_pool *timed)
{
    struct pool_status status = timed_pool_status(timed);
    for (size_t i = 0; i < status.job_count; i++)
        if (strcmp(status.jobs[i].kind, "warm") == 0)
            return true;
    return false;
}

static void note_attached(struct pool_call *call)
{
    if (call->result < 0)
        errx(EXIT_FAILURE, "%s", call->error.message);
    CONTAINER_OF(call, struct awaited_call, call)->finished = true;
}

static struct timed_pool *open_warm(struct large_pool *large)
{
    struct timed_pool *timed = large_pool_open(large, &disk_timing);
    struct awaited_call attach = {.call.done = note_attached};
    pool_attach_cache(timed->pool, &timed->setup.cache, &timed->setup.settings.cache, NULL,
                      &attach.call);
    loop_run_until(timed->loop, &attach.finished);
    do
        loop_run_for(timed->loop, SECOND);
    while (is_warming(timed));
    return timed;
}

static void measure_reads(struct large_pool *large, struct timed_pool *timed)
{
    struct client reader = large_pool_client(timed, "large", REQUEST_READ);
    uint64_t seeks = timed->disk.lean.seeks;
    clients_run(&reader, 1, READS);
    client_detach(&reader);
    expect_at_most(&large->targets, "seeks for a random read",
                   (double)(timed->disk.lean.seeks - seeks) / READS, "seeks", 1.1);
}

struct write_figures {
    uint64_t writes;
    uint64_t time;
    double slowest_window;
    uint64_t longest;
};

/* A sweep has written every page that was dirty when it began. */
static void write_for_a_sweep(struct timed_pool *timed, struct client *writers,
                              struct write_figures *figures)
{
    uint64_t start = timed->clock.now;
    uint64_t head = journal_open_position(timed->pool->txn);
    do {
        double rate = clients_run(writers, WRITERS, WINDOW_WRITES / WRITERS);
        figures->writes += WINDOW_WRITES;
        figures->slowest_window = fmin(figures->slowest_window, rate);
        for (size_t i = 0; i < WRITERS; i++)
            figures->longest = max_u64(figures->longest, writers[i].longest);
    } while (timed->pool->backing.record.journal_tail <= head);
    figures->time += timed->clock.now - start;
}

/* It ends in a crash, with the journal as full as it gets. */
static void measure_guests(void *context)
{
    struct large_pool *large = context;
    struct timed_pool *timed = open_warm(large);
    measure_reads(large, timed);

    struct client *writers = allocate_zeroed(WRITERS, sizeof(*writers));
    for (size_t i = 0; i < WRITERS; i++) {
        writers[i] = large_pool_client(timed, "large", REQUEST_WRITE);
        writers[i].never_flushes = true;
    }
    /* Until the journal has filled, writes are cheaper than they will ever be again. */
    struct write_figures figures = {.slowest_window = INFINITY};
    write_for_a_sweep(timed, writers, &figures);
    write_for_a_sweep(timed, writers, &figures);
    figures.writes = figures.time = 0;
    uint64_t written = timed->disk.lean.written_bytes;
    uint64_t cached = timed->ssd.lean.written_bytes;
    for (int i = 0; i < SWEEPS; i++)
        write_for_a_sweep(timed, writers, &figures);

    double bytes = (double)figures.writes * BLOCK_BYTES;
    expect_at_least(&large->targets, "random 4 KiB writes, sustained",
                    (double)figures.writes * SECOND / (double)figures.time, "IOPS", 1000);
    print_figure("  the slowest 32,000 since the start", figures.slowest_window, "IOPS");
    print_figure("  the longest write", (double)figures.longest / MILLISECOND, "ms");
    print_figure("  write amplification on the disk",
                 (double)(timed->disk.lean.written_bytes - written) / bytes, "times");
    print_figure("  and on the SSD", (double)(timed->ssd.lean.written_bytes - cached) / bytes,
                 "times");
    large_pool_note_memory(large);
}

static void drain_and_stop(void *context)
{
    struct timed_pool *timed = large_pool_open(context, &disk_timing);
    large_pool_drain(timed);
    timed_pool_free(timed);
}

void large_pool_measure_with_cache(struct large_pool *large)
{
    large->spec.ssd_bytes = round_up(large->mapped_bytes / MAPPED_PER_SSD_BYTE, GIB);
    large->spec.ssd_medium = lean_medium_new(large->spec.ssd_bytes);
    run_in_child(measure_guests, large);
    large->slowest_recovery = 0;
    large_pool_recover(large, true);
    expect_at_most(&large->targets, "recovery from a power cut after those writes",
                   large->slowest_recovery, "s", 5);
    expect_at_most(&large->targets, "the most memory, with the cache's own",
                   (double)large->most_memory / MIB, "MiB",
                   512 + 64 + CACHE_MIB_PER_GIB * (double)large->spec.ssd_bytes / GIB);
    run_in_child(drain_and_stop, large);
    large->spec.ssd_bytes = 0;
    large->spec.ssd_medium = NULL;
}
