#include "tests/support/busy_pool.h"

#include "common/compare.h"
#include "common/memory.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define DISK_BYTES (64 * GIB)
#define NEIGHBOUR_BYTES (8 * MIB)
#define OPEN_LOOP_CLIENTS 512

struct timed_pool *busy_pool_new(const struct device_timing *timing, uint64_t memory)
{
    struct timed_pool *timed =
        timed_pool_new(&(struct timed_pool_spec){.disk_timing = timing,
                                                 .memory = memory,
                                                 .chunking = CHUNKING_OFF,
                                                 .medium = lean_medium_new(DISK_BYTES)});
    busy_pool_fill(timed, "neighbour", NEIGHBOUR_BYTES);
    return timed;
}

static void write_filler(struct timed_pool *timed, const char *name, enum client_pattern pattern,
                         uint64_t request_bytes, uint64_t requests)
{
    struct client client = {.kind = REQUEST_WRITE,
                            .pattern = pattern,
                            .request_bytes = request_bytes,
                            .data = CLIENT_FILLER,
                            .never_flushes = true};
    client_attach(&client, timed, name);
    client.span_bytes = client.stage->size;
    clients_run(&client, 1, requests);
    client_detach(&client);
}

void busy_pool_fill(struct timed_pool *timed, const char *name, uint64_t bytes)
{
    timed_pool_create(timed, name, bytes, 0);
    write_filler(timed, name, CLIENT_SEQUENTIAL, MIB, bytes / MIB);
}

void busy_pool_scatter(struct timed_pool *timed, const char *name, uint64_t request_bytes,
                       uint64_t requests)
{
    write_filler(timed, name, CLIENT_SHUFFLED, request_bytes, requests);
}

/* Each request of an open loop takes a client that is free. */
static void run_open_loop(struct timed_pool *timed, const struct client *model,
                          const struct neighbour_load *load)
{
    AUTO_FREE struct client *clients = allocate_zeroed(OPEN_LOOP_CLIENTS, sizeof(*clients));
    for (size_t i = 0; i < load->requests; i++) {
        struct client *client = &clients[i % OPEN_LOOP_CLIENTS];
        assert(client->remaining == 0);
        *client = *model;
        client->random.state = random_next(&timed->random);
        client->latencies = model->latencies + i;
        client_start(client, 1, 0);
        loop_run_for(timed->loop, 1 + random_below(&timed->random, 2 * load->interval));
    }
    for (size_t i = 0; i < OPEN_LOOP_CLIENTS; i++)
        client_wait(&clients[i]);
}

struct neighbour_figures busy_pool_run_neighbour(struct timed_pool *timed,
                                                 const struct neighbour_load *load)
{
    AUTO_FREE uint64_t *latencies = allocate_zeroed(load->requests, sizeof(*latencies));
    struct client client = {.kind = load->kind,
                            .pattern = CLIENT_RANDOM,
                            .request_bytes = BLOCK_BYTES,
                            .span_bytes = NEIGHBOUR_BYTES,
                            .pause = load->pause,
                            .data = CLIENT_FILLER,
                            .latencies = latencies};
    client_attach(&client, timed, "neighbour");
    uint64_t start = timed->clock.now;
    if (load->interval)
        run_open_loop(timed, &client, load);
    else
        clients_run(&client, 1, load->requests);
    client_detach(&client);
    qsort(latencies, load->requests, sizeof(*latencies), compare_u64);
    if (load->latencies)
        memcpy(load->latencies, latencies, load->requests * sizeof(*latencies));
    return (struct neighbour_figures){latencies[load->requests * 99 / 100],
                                      latencies[load->requests - 1], timed->clock.now - start};
}
