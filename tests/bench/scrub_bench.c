/* A scrub of a pool with many snapshots and deduplicated copies, on a modelled hard disk. */
#include "common/memory.h"
#include "tests/support/targets.h"
#include "tests/support/timed_pool.h"

#include <err.h>
#include <stdio.h>
#include <stdlib.h>

#define DEVICE_BYTES (64 * GIB)
#define NIGHTS 14
#define COPIES 2

/* In hundredths of the pool. With the nights' changes and the maps, it ends about 80% full. */
#define VOLUME_PERCENT 66
#define NIGHTLY_CHANGE_PERCENT 1

#define MOST_READ_PER_STORED 1.2
#define LEAST_PERCENT_OF_STREAMING 75

/* It stands in for the medium's own stage, under the model. */
struct read_counter {
    struct stage_ops ops;
    const struct stage_ops *medium_ops;
    uint64_t bytes;
};

static void count_and_submit(struct stage *stage, struct request *request)
{
    struct read_counter *counter = CONTAINER_OF(stage->ops, struct read_counter, ops);
    counter->bytes += request->kind == REQUEST_READ ? request->length : 0;
    counter->medium_ops->submit(stage, request);
}

static void write_volume(struct timed_pool *timed, const char *name, struct client *writer,
                         uint64_t bytes)
{
    client_attach(writer, timed, name);
    clients_run(writer, 1, bytes / writer->request_bytes);
    client_detach(writer);
}

/* The volume is written in shuffled pieces, and its copies in order. */
static void stock(struct timed_pool *timed, uint64_t capacity)
{
    uint64_t bytes = round_down(capacity * VOLUME_PERCENT / 100, MIB);
    struct client writer = {.kind = REQUEST_WRITE,
                            .pattern = CLIENT_SHUFFLED,
                            .request_bytes = MIB,
                            .span_bytes = bytes,
                            .data = CLIENT_NUMBERED_BLOCKS,
                            .never_flushes = true};
    timed_pool_create(timed, "vm", bytes, 0);
    write_volume(timed, "vm", &writer, bytes);
    for (unsigned i = 0; i < COPIES; i++) {
        AUTO_FREE char *name = format_string("copy%u", i);
        struct client copier = writer;
        copier.pattern = CLIENT_SEQUENTIAL;
        copier.block_number = 0;
        timed_pool_create(timed, name, bytes, 0);
        write_volume(timed, name, &copier, bytes);
    }
    writer.pattern = CLIENT_RANDOM;
    writer.request_bytes = 64 * KIB;
    for (unsigned i = 0; i < NIGHTS; i++) {
        AUTO_FREE char *name = format_string("night%u", i);
        timed_pool_clone(timed, "vm", name);
        write_volume(timed, "vm", &writer, capacity * NIGHTLY_CHANGE_PERCENT / 100);
    }
}

struct awaited_scrub {
    struct pool_scrub scrub;
    bool is_over;
};

static void note_over(struct pool_call *call)
{
    CONTAINER_OF(call, struct awaited_scrub, scrub.call)->is_over = true;
}

static void refuse_loss(struct pool_scrub *scrub, const struct lost_range *range)
{
    (void)scrub;
    errx(EXIT_FAILURE, "the scrub cannot read %s", range->volume);
}

int main(void)
{
    struct targets targets = {0};
    struct timed_pool *timed = timed_pool_new(&(struct timed_pool_spec){
        .disk_timing = &disk_timing, .medium = lean_medium_new(DEVICE_BYTES)});
    timed->setup.settings.defrag = DEFRAG_OFF; /* its reads would count as the scrub's */
    timed_pool_restart(timed);
    stock(timed, timed_pool_status(timed).capacity_bytes);
    timed_pool_restart(timed);

    struct pool_status status = timed_pool_status(timed);
    double stored = (double)status.used_bytes;
    printf("A volume, %d snapshots and %d copies\n", NIGHTS, COPIES);
    print_figure("  stored", stored * 100 / (double)status.capacity_bytes, "% of the pool");
    print_figure("  mapped", (double)status.logical_bytes / stored, "times what is stored");

    struct stage *medium = &timed->disk.lean.stage;
    struct read_counter counter = {.ops.submit = count_and_submit, .medium_ops = medium->ops};
    medium->ops = &counter.ops;
    struct awaited_scrub awaited = {.scrub = {.call.done = note_over, .found = refuse_loss}};
    uint64_t start = loop_now(timed->loop);
    pool_scrub(timed->pool, &awaited.scrub);
    loop_run_until(timed->loop, &awaited.is_over);
    medium->ops = counter.medium_ops;
    if (awaited.scrub.call.result < 0 || (double)counter.bytes < stored)
        errx(EXIT_FAILURE, "the scrub did not read all that is stored");

    double speed = stored * SECOND / (double)(loop_now(timed->loop) - start);
    expect_at_most(&targets, "  read by a scrub", (double)counter.bytes / stored,
                   "times what is stored", MOST_READ_PER_STORED);
    expect_at_least(&targets, "  its speed", speed * 100 / (double)disk_timing.bytes_per_second,
                    "% of the disk's", LEAST_PERCENT_OF_STREAMING);
    timed_pool_free(timed);
    return targets.missed > 0;
}
