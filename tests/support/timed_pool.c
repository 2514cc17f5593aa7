#include "tests/support/timed_pool.h"

#include "common/memory.h"
#include "tests/support/flash_model.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DISK_BYTES (64 * GIB)

static void require(int result, const char *message)
{
    if (result < 0) {
        fprintf(stderr, "%s: %s\n", message, strerror(-result));
        exit(1);
    }
}

static void draw(struct randomness *randomness, void *memory, size_t size)
{
    random_fill(&CONTAINER_OF(randomness, struct timed_pool, randomness)->random, memory, size);
}

static struct pool_device add_device(struct loop *loop, struct timed_device *device,
                                     const struct device_timing *timing, uint64_t bytes)
{
    struct stage *contents = &device->lean.stage;
    if (!device->lean.medium) {
        device->contents = sim_device_new(loop, sim_medium_new(bytes), BLOCK_BYTES, 1);
        device->contents->max_delay = 0;
        contents = &device->contents->stage;
    }
    device->timed = device_model_new(loop, timing, contents);
    return (struct pool_device){"model", device->timed, scheduler_new(loop)};
}

static void remove_device(struct timed_device *device, const struct pool_device *used)
{
    if (!used->stage)
        return;
    scheduler_free(used->scheduler);
    if (device->flash)
        stage_close(device->flash);
    stage_close(device->timed);
    if (!device->contents)
        return;
    sim_medium_free(device->contents->medium);
    stage_close(&device->contents->stage);
}

static void open_pool(struct timed_pool *timed)
{
    struct error error;
    require(pool_open(&timed->setup, &timed->pool, &error), error.message);
}

static void close_pool(struct timed_pool *timed)
{
    struct error error;
    require(pool_close(timed->pool, &error), error.message);
    memset(timed->setup.rescue, 0, timed->setup.rescue_bytes);
}

struct timed_pool *timed_pool_new(const struct timed_pool_spec *spec)
{
    struct timed_pool *timed = NEW(struct timed_pool);
    struct loop *loop = timed->loop = virtual_loop_new(&timed->clock);
    timed->guests = guests_new(loop);
    timed->randomness.fill = draw;
    timed->random.state = spec->seed;
    if (spec->medium)
        lean_device_init(&timed->disk.lean, loop, spec->medium);
    if (spec->ssd_medium)
        lean_device_init(&timed->ssd.lean, loop, spec->ssd_medium);
    struct pool_setup *setup = &timed->setup;
    *setup = (struct pool_setup){
        .name = "main",
        .settings = {.memory = spec->memory ? spec->memory : POOL_DEFAULT_MEMORY,
                     .chunking = spec->chunking,
                     .index_bytes = spec->index_bytes,
                     .cache = spec->cache},
        .backing = add_device(loop, &timed->disk, spec->disk_timing, DISK_BYTES),
        .randomness = &timed->randomness,
    };
    if (spec->ssd_bytes)
        setup->cache = add_device(loop, &timed->ssd, &ssd_timing, spec->ssd_bytes);
    if (spec->models_flash)
        setup->cache.stage = timed->ssd.flash = flash_model_new(timed->ssd.timed);
    setup->rescue_bytes = pool_rescue_bytes(&setup->settings);
    setup->rescue = spec->rescue;
    if (!spec->rescue) {
        struct error error;
        setup->rescue = timed->own_rescue = allocate_io_buffer(setup->rescue_bytes);
        memset(setup->rescue, 0, setup->rescue_bytes);
        require(pool_format(setup, &error), error.message);
        memset(setup->rescue, 0, setup->rescue_bytes);
    }
    open_pool(timed);
    return timed;
}

void timed_pool_free(struct timed_pool *timed)
{
    close_pool(timed);
    remove_device(&timed->disk, &timed->setup.backing);
    remove_device(&timed->ssd, &timed->setup.cache);
    guests_free(timed->guests);
    loop_free(timed->loop);
    free(timed->own_rescue);
    free(timed);
}

void timed_pool_restart(struct timed_pool *timed)
{
    close_pool(timed);
    open_pool(timed);
}

struct pool_status timed_pool_status(const struct timed_pool *timed)
{
    struct pool_status status;
    pool_get_status(timed->pool, &status);
    return status;
}

struct cache_status timed_pool_cache(const struct timed_pool *timed)
{
    return timed_pool_status(timed).cache;
}

struct awaited_call {
    struct pool_call call;
    bool finished;
};

static void note_finished(struct pool_call *call)
{
    CONTAINER_OF(call, struct awaited_call, call)->finished = true;
}

static void await(struct timed_pool *timed, struct awaited_call *awaited)
{
    loop_run_until(timed->loop, &awaited->finished);
    require(awaited->call.result, awaited->call.error.message);
}

void timed_pool_create(struct timed_pool *timed, const char *name, uint64_t bytes,
                       uint64_t filled_bytes)
{
    struct awaited_call awaited = {.call.done = note_finished};
    pool_create_volume(timed->pool, &(struct volume_spec){name, bytes, true}, &awaited.call);
    await(timed, &awaited);

    struct stage *stage = volume_open(pool_find_volume(timed->pool, name));
    AUTO_FREE void *data = allocate_io_buffer(MIB);
    for (uint64_t offset = 0; offset < filled_bytes; offset += MIB) {
        random_fill(&timed->random, data, MIB);
        require(stage_run(stage, REQUEST_WRITE, offset, MIB, data), name);
    }
    stage_close(stage);
}

void timed_pool_clone(struct timed_pool *timed, const char *source, const char *name)
{
    struct awaited_call awaited = {.call.done = note_finished};
    pool_clone_volume(timed->pool, source, name, false, &awaited.call);
    await(timed, &awaited);
}

void timed_pool_delete(struct timed_pool *timed, const char *name)
{
    struct awaited_call awaited = {.call.done = note_finished};
    pool_delete_volume(timed->pool, name, &awaited.call);
    await(timed, &awaited);
}

void timed_pool_await_deletions(struct timed_pool *timed)
{
    while (timed_pool_status(timed).deleting_bytes > 0)
        loop_turn(timed->loop);
}

void client_attach(struct client *client, struct timed_pool *timed, const char *volume)
{
    client->stage = volume_open(pool_find_volume(timed->pool, volume));
    client->guest = guests_get(timed->guests, volume);
    client->random.state = random_next(&timed->random);
}

void client_detach(struct client *client)
{
    stage_close(client->stage);
    guest_put(client->guest);
}

static void continue_client(struct request *request)
{
    struct client *client = CONTAINER_OF(request, struct client, request);
    struct loop *loop = client->stage->loop;
    require(request->result, "a client's request");
    if (request->kind == REQUEST_WRITE && !client->never_flushes) {
        request->kind = REQUEST_FLUSH;
        request->offset = request->length = 0;
        stage_submit(client->stage, request);
        return;
    }
    if (client->latencies)
        client->latencies[client->completed] = loop_now(loop) - client->submitted_at;
    client->completed++;
    client->longest = max_u64(client->longest, loop_now(loop) - client->submitted_at);
    if (--client->remaining > 0)
        timer_start(loop, &client->timer, client->pause);
    else
        free(request->data);
}

static void prepare_write(struct client *client)
{
    uint8_t *data = client->request.data;
    if (client->data == CLIENT_RANDOM_BYTES) {
        random_fill(&client->random, data, client->request_bytes);
        return;
    }
    if (client->completed == 0)
        memset(data, 0, client->request_bytes);
    for (uint64_t at = 0; at < client->request_bytes; at += BLOCK_BYTES)
        lean_block_number(data + at, client->data == CLIENT_FILLER ? 0 : ++client->block_number);
}

static void submit_next(struct timer *timer)
{
    struct client *client = CONTAINER_OF(timer, struct client, timer);
    uint64_t places = client->span_bytes / client->request_bytes;
    uint64_t place = client->pattern == CLIENT_RANDOM ? random_below(&client->random, places)
                                                      : client->completed * client->stride % places;
    struct request *request = &client->request;
    request->kind = client->kind;
    request->offset = place * client->request_bytes;
    request->length = client->request_bytes;
    if (request->kind == REQUEST_WRITE)
        prepare_write(client);
    client->submitted_at = loop_now(client->stage->loop);
    stage_submit(client->stage, request);
}

static uint64_t common_divisor(uint64_t a, uint64_t b)
{
    return b == 0 ? a : common_divisor(b, a % b);
}

void client_start(struct client *client, uint64_t requests, uint64_t delay)
{
    uint64_t places = client->span_bytes / client->request_bytes;
    client->stride = client->pattern == CLIENT_SHUFFLED ? random_below(&client->random, places) : 1;
    while (common_divisor(client->stride, places) != 1)
        client->stride++;
    client->remaining = requests;
    client->completed = 0;
    client->longest = 0;
    client->request = (struct request){.data = allocate_io_buffer(client->request_bytes),
                                       .guest = client->guest,
                                       .done = continue_client};
    client->timer.fire = submit_next;
    timer_start(client->stage->loop, &client->timer, delay);
}

void client_wait(struct client *client)
{
    while (client->remaining > 0)
        loop_turn(client->stage->loop);
}

void client_stop(struct client *client)
{
    client->remaining = min_u64(client->remaining, 1);
    client_wait(client);
}

double client_run_pass(struct client *client)
{
    return clients_run(client, 1, client->span_bytes / client->request_bytes) *
           (double)client->request_bytes;
}

double clients_run(struct client *clients, size_t count, uint64_t requests)
{
    struct loop *loop = clients->stage->loop;
    uint64_t start = loop_now(loop);
    for (size_t i = 0; i < count; i++)
        client_start(&clients[i], requests, 0);
    for (size_t i = 0; i < count; i++)
        client_wait(&clients[i]);
    return (double)(count * requests) * SECOND / (double)(loop_now(loop) - start);
}
