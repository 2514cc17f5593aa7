/*
 * An order is a list of phases. An attach examines the new device before it lets go of the old
 * one, so that a mistyped path costs nothing; unless they are the same, which has only one lock.
 */
#include "tapdisk/host/hosted_cache.h"

#include "common/memory.h"
#include "common/side_loops.h"
#include "tapdisk/host/signature.h"
#include "tapdisk/store/cache_calls.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct errand;

/* A phase ends in next_phase(), and may set the order's result before. */
typedef void phase(struct errand *errand);

struct errand {
    struct hosted_pool *hosted;
    struct cache_order *order;
    phase *const *phases;
    struct job job;
    struct pool_call pool_call;

    struct device_key identity;
    struct device *arriving; /* open, and not started */
    struct device *leaving;  /* the same */
};

static void next_phase(struct errand *errand)
{
    PAUSE_SIDE_LOOPS(errand->hosted->loop);
    (*errand->phases++)(errand);
}

static bool has_failed(const struct errand *errand)
{
    return errand->order->call.result < 0;
}

static void finish_job(struct job *job)
{
    next_phase(CONTAINER_OF(job, struct errand, job));
}

static void give_to_worker(struct errand *errand, void (*work)(struct job *job))
{
    errand->job = (struct job){.work = work, .done = finish_job};
    workers_submit(errand->order->workers, &errand->job);
}

static void finish_pool_call(struct pool_call *call)
{
    struct errand *errand = CONTAINER_OF(call, struct errand, pool_call);
    errand->order->call.result = call->result;
    errand->order->call.error = call->error;
    next_phase(errand);
}

static void find_identity(struct job *job)
{
    struct errand *errand = CONTAINER_OF(job, struct errand, job);
    struct error ignored; /* opening it will say what is wrong */
    if (device_identify(errand->order->config->cache_device, &errand->identity, &ignored) < 0)
        errand->identity = (struct device_key){""};
}

static void identify(struct errand *errand)
{
    give_to_worker(errand, find_identity);
}

static int make_ready(const struct errand *errand, struct stage *stage, struct error *error)
{
    const struct pool_config *config = errand->order->config;
    int result = cache_check_size(&config->settings.cache, stage->size, error);
    if (result < 0) {
        error_prefix(error, "%s", config->cache_device);
        return result;
    }
    AUTO_FREE void *first_block = allocate_io_buffer(BLOCK_BYTES);
    if (stage->alignment <= BLOCK_BYTES &&
        stage_run(stage, REQUEST_READ, 0, BLOCK_BYTES, first_block) == 0 &&
        pool_owns_cache(errand->hosted->pool, first_block))
        return 0;
    return signature_clear(&(struct pool_device){.name = config->cache_device, .stage = stage},
                           NULL, errand->order->force, error);
}

/* On a loop of the worker's own, which it may run. */
static int examine_device(const struct errand *errand, struct error *error)
{
    struct device *device;
    int result = device_open(errand->order->config->cache_device, false, &device, error);
    if (result < 0)
        return result;
    struct loop *loop = loop_new(NULL);
    result = loop ? device_start(device, loop, error)
                  : FAIL(error, -EMFILE, "cannot make an event loop: %s", strerror(errno));
    if (result == 0) {
        result = make_ready(errand, device_stage(device), error);
        stage_close(device_stage(device));
    }
    device_close(device);
    if (loop)
        loop_free(loop);
    return result;
}

static void open_arriving(struct job *job)
{
    struct errand *errand = CONTAINER_OF(job, struct errand, job);
    struct pool_call *call = &errand->order->call;
    call->result = examine_device(errand, &call->error);
    if (call->result == 0)
        call->result = device_open(errand->order->config->cache_device, false, &errand->arriving,
                                   &call->error);
}

static void prepare(struct errand *errand)
{
    struct pool_call *call = &errand->order->call;
    if (!has_failed(errand))
        call->result = hosted_pool_refuse_open_device(
            errand->hosted, errand->order->config->cache_device, &errand->identity, &call->error);
    if (has_failed(errand))
        next_phase(errand);
    else
        give_to_worker(errand, open_arriving);
}

static void detach(struct errand *errand)
{
    if (has_failed(errand))
        next_phase(errand);
    else
        pool_detach_cache(errand->hosted->pool, errand->hosted->chores, &errand->pool_call);
}

static void close_leaving(struct job *job)
{
    struct errand *errand = CONTAINER_OF(job, struct errand, job);
    device_close(errand->leaving);
    errand->leaving = NULL;
}

static void release_unused(struct errand *errand)
{
    struct hosted_pool *hosted = errand->hosted;
    if (hosted->cache && !pool_uses_cache_device(hosted->pool)) {
        hosted_pool_stop_device(hosted, hosted->cache);
        errand->leaving = hosted->cache;
        hosted->cache = NULL;
    } else if (has_failed(errand)) {
        errand->leaving = errand->arriving;
        errand->arriving = NULL;
    }
    if (errand->leaving)
        give_to_worker(errand, close_leaving);
    else
        next_phase(errand);
}

static void attach(struct errand *errand)
{
    struct hosted_pool *hosted = errand->hosted;
    struct cache_order *order = errand->order;
    struct pool_device slot = {0};
    if (!has_failed(errand)) {
        slot.name = device_facts(errand->arriving)->location;
        order->call.result =
            hosted_pool_start_device(hosted, "cache", errand->arriving, &slot, &order->call.error);
    }
    if (has_failed(errand)) {
        next_phase(errand);
        return;
    }
    hosted->cache = errand->arriving;
    errand->arriving = NULL;
    hosted->setup.settings.cache = order->config->settings.cache;
    pool_attach_cache(hosted->pool, &slot, &hosted->setup.settings.cache, hosted->chores,
                      &errand->pool_call);
}

static void drain(struct errand *errand)
{
    pool_drain_cache(errand->hosted->pool, &errand->pool_call);
}

static void finish(struct errand *errand)
{
    struct pool_call *call = &errand->order->call;
    if (call->result < 0)
        error_prefix(&call->error, "pool %s", errand->hosted->config->name);
    free(errand);
    call->done(call);
}

static void finish_change(struct errand *errand)
{
    errand->hosted->is_changing_cache = false;
    finish(errand);
}

static bool are_alike(const struct cache_settings *a, const struct cache_settings *b)
{
    return a->mode == b->mode && a->replacement == b->replacement && a->size == b->size &&
           a->chunk_bytes == b->chunk_bytes && a->dirty_limit == b->dirty_limit &&
           a->stream_bytes == b->stream_bytes && a->buffer_bytes == b->buffer_bytes &&
           a->read_percent == b->read_percent && a->age_percent == b->age_percent;
}

/* Repeating the command must not cost a warm cache. */
static bool is_as_ordered(const struct errand *errand)
{
    const struct hosted_pool *hosted = errand->hosted;
    struct pool_status status;
    pool_get_status(hosted->pool, &status);
    return !errand->order->force && strcmp(status.cache.state, "ok") == 0 &&
           are_alike(&hosted->setup.settings.cache, &errand->order->config->settings.cache);
}

static void plan_attach(struct errand *errand)
{
    static phase *const another[] = {prepare, detach,         release_unused,
                                     attach,  release_unused, finish_change};
    static phase *const again[] = {detach, release_unused, prepare,
                                   attach, release_unused, finish_change};
    static phase *const nothing[] = {finish_change};
    const struct device *current = errand->hosted->cache;
    const struct device_facts *facts = current ? device_facts(current) : NULL;
    bool is_same =
        facts && (errand->identity.text[0]
                      ? strcmp(facts->identity.text, errand->identity.text) == 0
                      : strcmp(facts->location, errand->order->config->cache_device) == 0);
    errand->phases = !is_same ? another : is_as_ordered(errand) ? nothing : again;
    next_phase(errand);
}

void hosted_cache_change(struct hosted_pool *hosted, struct cache_order *order)
{
    static phase *const plans[][3] = {
        [CACHE_ATTACH] = {identify, plan_attach},
        [CACHE_DETACH] = {detach, release_unused, finish_change},
        [CACHE_DRAIN] = {drain, finish},
    };
    struct errand *errand = NEW(struct errand);
    errand->hosted = hosted;
    errand->order = order;
    errand->phases = plans[order->action];
    errand->pool_call.done = finish_pool_call;
    order->call.result = 0;
    if (order->action != CACHE_DRAIN && hosted->is_changing_cache) {
        order->call.result = FAIL(&order->call.error, -EBUSY,
                                  "its cache is being attached or detached; wait for that");
        finish(errand);
        return;
    }
    hosted->is_changing_cache |= order->action != CACHE_DRAIN;
    next_phase(errand);
}

int cache_order_check(const struct cache_order *order, const char *path, const char *pool,
                      struct error *error)
{
    if (order->action == CACHE_ATTACH && !(order->config && order->config->cache_device))
        return FAIL(error, -EINVAL, "%s gives pool %s no cache; add \"cache: {device: PATH}\"",
                    path, pool);
    return 0;
}
