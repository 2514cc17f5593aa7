#include "tests/support/large_pool.h"

#include "common/units.h"
#include "tapdisk/store/pool_state.h"
#include "tests/support/process.h"

#include <err.h>
#include <malloc.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define NEIGHBOUR_BYTES GIB

struct timed_pool *large_pool_open(struct large_pool *large, const struct device_timing *timing)
{
    large->spec.seed++;
    large->spec.disk_timing = timing;
    return timed_pool_new(&large->spec);
}

double large_pool_seconds(const struct timed_pool *timed)
{
    return (double)(timed->clock.now - SECOND) / SECOND + (double)clock() / CLOCKS_PER_SEC;
}

void large_pool_note_memory(struct large_pool *large)
{
    large->most_memory = max_u64(large->most_memory, anonymous_memory() + large->rescue_bytes);
}

struct client large_pool_client(struct timed_pool *timed, const char *volume,
                                enum request_kind kind)
{
    struct client client = {.kind = kind,
                            .pattern = CLIENT_RANDOM,
                            .request_bytes = BLOCK_BYTES,
                            .data = CLIENT_NUMBERED_BLOCKS,
                            .block_number = random_next(&timed->random)};
    client_attach(&client, timed, volume);
    client.span_bytes = client.stage->size;
    return client;
}

static void fill_volume(struct timed_pool *timed, const char *name, uint64_t bytes)
{
    struct client filler = {.kind = REQUEST_WRITE,
                            .request_bytes = 128 * KIB,
                            .span_bytes = bytes,
                            .data = CLIENT_FILLER,
                            .never_flushes = true};
    timed_pool_create(timed, name, bytes, 0);
    client_attach(&filler, timed, name);
    client_run_pass(&filler);
    client_detach(&filler);
}

/* For speed: no SHA-256, and buffers that stay in the processor's caches. */
static void fill(void *context)
{
    struct large_pool *large = context;
    mallopt(M_MMAP_THRESHOLD, 16 * MIB);
    mallopt(M_TRIM_THRESHOLD, 64 * MIB);
    struct timed_pool *timed =
        timed_pool_new(&(struct timed_pool_spec){.disk_timing = &ssd_timing,
                                                 .memory = POOL_MIN_MEMORY,
                                                 .chunking = CHUNKING_OFF,
                                                 .medium = large->spec.medium});
    fill_volume(timed, "neighbour", NEIGHBOUR_BYTES);
    fill_volume(timed, "large", large->mapped_bytes);
    struct pool_status status = timed_pool_status(timed);
    printf("%s mapped and %s stored, with %s of maps\n", format_size(status.logical_bytes).text,
           format_size(status.used_bytes).text, format_size(status.metadata_bytes).text);
    timed_pool_free(timed);
}

static void resume_service(void *context)
{
    struct large_pool *large = context;
    struct timed_pool *timed = large_pool_open(large, &disk_timing);
    struct client clients[] = {large_pool_client(timed, "large", REQUEST_READ),
                               large_pool_client(timed, "large", REQUEST_WRITE)};
    clients_run(clients, ARRAY_SIZE(clients), 1);
    large->slowest_recovery = fmax(large->slowest_recovery, large_pool_seconds(timed));
    large_pool_note_memory(large);
}

void large_pool_recover(struct large_pool *large, bool after_power_cut)
{
    if (after_power_cut)
        memset(large->spec.rescue, 0, large->rescue_bytes);
    run_in_child(resume_service, large);
}

void large_pool_drain(struct timed_pool *timed)
{
    struct error error;
    if (checkpoint_drain(timed->pool->txn, &error) < 0)
        errx(EXIT_FAILURE, "%s", error.message);
}

struct large_pool *large_pool_new(uint64_t mapped_bytes)
{
    struct large_pool *large = map_shared_zeroes(sizeof(*large));
    large->mapped_bytes = mapped_bytes;
    large->rescue_bytes = pool_rescue_bytes(&(struct pool_settings){.memory = POOL_DEFAULT_MEMORY});
    large->spec.medium = lean_medium_new(mapped_bytes * 3 / 2 + 16 * GIB);
    large->spec.rescue = map_shared_zeroes(large->rescue_bytes);
    run_in_child(fill, large);
    return large;
}
