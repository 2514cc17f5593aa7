/*
 * A pool with 1 TiB mapped: recovery, random writes and reads, discard and deletion. An argument
 * such as 64GiB maps that much instead.
 */
#include "common/memory.h"
#include "common/units.h"
#include "tests/support/large_pool.h"
#include "tests/support/load.h"
#include "tests/support/process.h"

#include <err.h>
#include <stdio.h>
#include <stdlib.h>

#define CRASHES 4
#define SCATTERED_WRITES 20000

static const struct crash_load {
    const char *name;
    enum client_pattern pattern;
    uint64_t request_bytes;
    size_t depth;
    uint64_t requests; /* before each crash; the journal and the dirty pages carry over */
} crash_loads[] = {
    {"sequential 128 KiB writes", CLIENT_SEQUENTIAL, 128 * KIB, 1, 6000},
    {"random 4 KiB writes", CLIENT_RANDOM, BLOCK_BYTES, 32, 20000},
};

struct crash {
    struct large_pool *large;
    const struct crash_load *load;
};

static void write_until_crash(void *context)
{
    struct large_pool *large = ((struct crash *)context)->large;
    const struct crash_load *load = ((struct crash *)context)->load;
    struct timed_pool *timed = large_pool_open(large, &disk_timing);
    struct client *writers = allocate_zeroed(load->depth, sizeof(*writers));
    for (size_t i = 0; i < load->depth; i++) {
        writers[i] = large_pool_client(timed, "large", REQUEST_WRITE);
        writers[i].pattern = load->pattern;
        writers[i].request_bytes = load->request_bytes;
        writers[i].never_flushes = true;
        client_start(&writers[i], UINT64_MAX, 0);
    }
    while (writers->completed * load->depth < load->requests)
        loop_turn(timed->loop);
    run_loop_for(timed->loop, random_below(&timed->random, SECOND));
    large_pool_note_memory(large);
}

static void measure_recovery(struct large_pool *large, const struct crash_load *load,
                             bool cuts_power)
{
    large->slowest_recovery = 0;
    for (int i = 0; i < CRASHES; i++) {
        run_in_child(write_until_crash, &(struct crash){large, load});
        large_pool_recover(large, cuts_power);
    }
    AUTO_FREE char *name =
        format_string("%s amid %s", cuts_power ? "power cut" : "kill", load->name);
    expect_at_most(&large->targets, name, large->slowest_recovery, "s", 5);
}

/* The drains make the count cover all the pages that these writes change, and no others. */
static void measure_scattered_writes(void *context)
{
    struct timed_pool *timed = large_pool_open(context, &disk_timing);
    large_pool_drain(timed);
    timed_pool_restart(timed);
    uint64_t written = timed->disk.lean.written_bytes;
    struct client writer = large_pool_client(timed, "large", REQUEST_WRITE);
    writer.never_flushes = true;
    print_figure("on the disk", clients_run(&writer, 1, SCATTERED_WRITES), "IOPS");
    large_pool_note_memory(context);
    client_detach(&writer);
    large_pool_drain(timed);
    written = timed->disk.lean.written_bytes - written;
    print_figure("write amplification", (double)written / BLOCK_BYTES / SCATTERED_WRITES, "times");
    timed_pool_free(timed);
}

static void measure_discards(void *context)
{
    static const uint64_t sizes[] = {TIB, 2 * GIB, 32 * MIB};
    struct large_pool *large = context;
    struct timed_pool *timed = large_pool_open(large, &disk_timing);
    timed_pool_create(timed, "empty", TIB, 0);
    struct stage *volume = volume_open(pool_find_volume(timed->pool, "empty"));
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
        double start = large_pool_seconds(timed);
        int result = 0;
        for (uint64_t offset = 0; result == 0 && offset < TIB; offset += sizes[i])
            result = stage_run(volume, REQUEST_DISCARD, offset, sizes[i], NULL);
        if (result < 0 || stage_run(volume, REQUEST_FLUSH, 0, 0, NULL) < 0)
            errx(EXIT_FAILURE, "a discard failed");
        AUTO_FREE char *name = format_string("in requests of %s", format_size(sizes[i]).text);
        expect_at_most(&large->targets, name, (large_pool_seconds(timed) - start) * 1000, "ms",
                       1000);
    }
    stage_close(volume);
    timed_pool_free(timed);
}

int main(int argc, char **argv)
{
    struct error error;
    uint64_t mapped_bytes = TIB;
    if (argc > 1 && parse_size(argv[1], &mapped_bytes, &error) < 0)
        errx(EXIT_FAILURE, "%s", error.message);
    struct large_pool *large = large_pool_new(mapped_bytes);

    printf("From a start until a read and a flushed write are done: the worst of %d crashes\n",
           CRASHES);
    for (size_t i = 0; i < ARRAY_SIZE(crash_loads); i++) {
        measure_recovery(large, &crash_loads[i], false);
        measure_recovery(large, &crash_loads[i], true);
    }

    puts("Random 4 KiB writes all over the large volume, without a cache");
    run_in_child(measure_scattered_writes, large);
    expect_at_most(&large->targets, "the most memory so far, with memory: 512MiB",
                   (double)large->most_memory / MIB, "MiB", 512 + 64);
    puts("Random 4 KiB requests all over the large volume, with a cache");
    large_pool_measure_with_cache(large);

    puts("Discarding 1 TiB of empty space, and a flush");
    run_in_child(measure_discards, large);

    puts("A neighbour's p99 while the large volume is deleted, over its p99 before");
    large_pool_measure_deletion(large);
    return large->targets.missed > 0;
}
