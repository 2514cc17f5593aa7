/* A pool on an SSD that is 80% full, fresh and after five random overwrites of all it holds. */
#include "common/memory.h"
#include "common/units.h"
#include "tests/support/targets.h"
#include "tests/support/timed_pool.h"

#include <stdio.h>

#define DEVICE_BYTES (512 * MIB)
#define OVERWRITES 5
#define READ_BYTES (128 * MIB)

/* Cleaning, which only a disk needs, would write several times as much at 80% full. */
#define MOST_AMPLIFICATION 1.25

/* A fresh pool lies in order, so only its metadata may keep it from the device's speed. */
#define FRESH_READS_PERCENT 85

/* Scattering costs an SSD only its time for each request. */
#define AGED_SSD_READS_PERCENT 50

static double measure_reads(struct timed_pool *timed)
{
    struct client reader = {.kind = REQUEST_READ, .request_bytes = MIB, .span_bytes = READ_BYTES};
    timed_pool_restart(timed);
    client_attach(&reader, timed, "aging");
    double rate = client_run_pass(&reader);
    client_detach(&reader);
    print_figure("  then sequential reads", rate / 1e6, "MB/s");
    return rate;
}

/* The restart makes the device take all metadata that the pass has left dirty. */
static void write_pass(struct targets *targets, struct timed_pool *timed, struct client *writer,
                       const char *name)
{
    uint64_t written = timed->disk.lean.written_bytes;
    client_attach(writer, timed, "aging");
    double rate = client_run_pass(writer);
    client_detach(writer);
    timed_pool_restart(timed);
    if (!name)
        return;
    print_figure(name, rate / 1e6, "MB/s");
    expect_at_most(targets, "  write amplification",
                   (double)(timed->disk.lean.written_bytes - written) / (double)writer->span_bytes,
                   "times", MOST_AMPLIFICATION);
}

static void age(struct targets *targets, uint64_t request_bytes)
{
    const struct device_timing *timing = &ssd_timing;
    printf("Overwritten in requests of %s\n", format_size(request_bytes).text);
    struct timed_pool *timed = timed_pool_new(
        &(struct timed_pool_spec){.disk_timing = timing, .medium = lean_medium_new(DEVICE_BYTES)});
    struct client writer = {
        .kind = REQUEST_WRITE,
        .request_bytes = MIB,
        .span_bytes = round_down(timed_pool_status(timed).capacity_bytes * 8 / 10, MIB),
        .data = CLIENT_NUMBERED_BLOCKS,
        .never_flushes = true,
    };
    timed_pool_create(timed, "aging", writer.span_bytes, 0);
    write_pass(targets, timed, &writer, "fresh: sequential writes");
    double fresh = measure_reads(timed);
    expect_at_least(targets, "  of the device's speed",
                    100 * fresh / (double)(timing->channels * timing->bytes_per_second), "%",
                    FRESH_READS_PERCENT);

    writer.pattern = CLIENT_RANDOM;
    writer.request_bytes = request_bytes;
    for (int pass = 1; pass <= OVERWRITES; pass++)
        write_pass(targets, timed, &writer, pass == OVERWRITES ? "fifth random overwrite" : NULL);
    double aged = measure_reads(timed);
    expect_at_least(targets, "  of the fresh pool's", 100 * aged / fresh, "%",
                    AGED_SSD_READS_PERCENT);

    writer.pattern = CLIENT_SEQUENTIAL;
    writer.request_bytes = MIB;
    write_pass(targets, timed, &writer, "aged: sequential writes");
    measure_reads(timed);
    timed_pool_free(timed);
}

int main(void)
{
    struct targets targets = {0};
    age(&targets, BLOCK_BYTES);
    age(&targets, 128 * KIB);
    return targets.missed > 0;
}
