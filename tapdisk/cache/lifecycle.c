/* Formatting, opening and closing a cache: at start-up and shutdown, or while guests run. */
#include "common/memory.h"
#include "tapdisk/cache/cache_state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Retiring is rare, so it polls instead of burdening every request. */
#define RETIREMENT_POLL (5 * MILLISECOND)

/* The superblock and the stamp. */
#define HEAD_BYTES (STAMP_OFFSET + BLOCK_BYTES)

/* A cache_call under way. */
struct transition {
    struct cache_call *call;
    struct cache_setup setup;
    struct ssd ssd;
    void (*after_formatting)(struct job *job);
    struct request request;
    struct timer timer;
    struct job job;
};

static uint64_t draw_id(void)
{
    uint64_t id = 0;
    arc4random_buf(&id, sizeof(id));
    return id;
}

static struct ssd ssd_of(const struct cache_setup *setup)
{
    /* Random, because opening writes nothing and a crash may have erased the last run's traces. */
    struct ssd ssd = {
        .name = setup->name,
        .stage = setup->ssd,
        .scheduler = setup->ssd_scheduler,
        .identity = {.secret = setup->secret, .token = setup->token, .epoch = draw_id()},
    };
    memcpy(ssd.identity.pool_id, setup->pool_id, sizeof(ssd.identity.pool_id));
    return ssd;
}

/* These two touch only the cache's own memory, so a worker may run them. */
static struct cache *cache_new(const struct cache_setup *setup, const struct ssd *ssd)
{
    struct cache *cache = NEW(struct cache);
    cache->ssd = *ssd;
    cache->ssd.on_failure = &cache->log.dirty.drain_task;
    ssd_start(&cache->ssd);
    pages_start(&cache->pages, &cache->ssd, &setup->settings);
    reader_start(&cache->reader, &cache->pages, setup);
    metadata_start(&cache->metadata, &cache->pages, setup->disk_state);
    write_log_start(&cache->log, &cache->pages, setup);
    intents_start(&cache->intents, &cache->log);
    return cache;
}

static void cache_free(struct cache *cache)
{
    write_log_release(&cache->log);
    metadata_release(&cache->metadata);
    pages_release(&cache->pages);
    ssd_release(&cache->ssd);
    recovery_release(&cache->recovery);
    free(cache);
}

static void finish_transition(struct job *job)
{
    struct transition *transition = CONTAINER_OF(job, struct transition, job);
    struct cache_call *call = transition->call;
    if (call->result < 0)
        error_prefix(&call->error, "%s", transition->setup.name);
    free(transition->request.data);
    free(transition);
    call->done(call);
}

static void finish_with(struct transition *transition, void (*work)(struct job *job))
{
    transition->job = (struct job){.work = work, .done = finish_transition};
    if (transition->call->workers) {
        workers_submit(transition->call->workers, &transition->job);
        return;
    }
    work(&transition->job);
    finish_transition(&transition->job);
}

/* The new format id disowns whatever the chunks hold, so none needs reading. */
static void make_empty_cache(struct job *job)
{
    struct transition *transition = CONTAINER_OF(job, struct transition, job);
    if (transition->call->result < 0)
        return;
    struct cache *cache = cache_new(&transition->setup, &transition->ssd);
    for (uint32_t chunk = cache->ssd.geometry.chunk_count; chunk-- > 0;)
        directory_return_chunk(cache->pages.directory, chunk);
    transition->call->cache = cache;
}

static void make_nothing(struct job *job)
{
    (void)job;
}

static void finish_formatting(struct request *request)
{
    struct transition *transition = CONTAINER_OF(request, struct transition, request);
    struct cache_call *call = transition->call;
    if (request->result < 0)
        call->result =
            FAIL(&call->error, request->result, "cannot write: %s", strerror(-request->result));
    finish_with(transition, transition->after_formatting);
}

static void start_formatting(const struct cache_setup *setup, void (*then)(struct job *job),
                             struct cache_call *call)
{
    struct transition *transition = NEW(struct transition);
    *transition = (struct transition){
        .call = call,
        .setup = *setup,
        .ssd = ssd_of(setup),
        .after_formatting = then,
        .request = {.kind = REQUEST_WRITE,
                    .flags = REQUEST_FUA,
                    .length = HEAD_BYTES,
                    .data = allocate_io_buffer(HEAD_BYTES),
                    .done = finish_formatting},
    };
    struct ssd *ssd = &transition->ssd;
    call->cache = NULL;
    call->result =
        cache_geometry_for(&ssd->geometry, &setup->settings, ssd->stage->size, &call->error);
    if (call->result < 0) {
        stage_complete(ssd->stage, &transition->request, 0);
        return;
    }
    ssd->identity.format_id = draw_id();
    superblock_encode(transition->request.data, &ssd->identity, &ssd->geometry);
    stamp_encode((char *)transition->request.data + STAMP_OFFSET, &ssd->identity, setup->sequence,
                 0);
    stage_submit(ssd->stage, &transition->request);
}

void cache_create(const struct cache_setup *setup, struct cache_call *call)
{
    start_formatting(setup, make_empty_cache, call);
}

struct awaited_format {
    struct cache_call call;
    bool finished;
};

static void note_formatted(struct cache_call *call)
{
    CONTAINER_OF(call, struct awaited_format, call)->finished = true;
}

int cache_format(const struct cache_setup *setup, struct error *error)
{
    struct awaited_format awaited = {.call.done = note_formatted};
    start_formatting(setup, make_nothing, &awaited.call);
    loop_run_until(setup->ssd->loop, &awaited.finished);
    if (awaited.call.result < 0)
        *error = awaited.call.error;
    return awaited.call.result;
}

static int read_superblock(struct ssd *ssd, struct error *error)
{
    if (ssd->stage->size < BLOCK_BYTES)
        return FAIL(error, -ENODATA, "holds no cache");
    AUTO_FREE void *page = allocate_io_buffer(BLOCK_BYTES);
    int result = stage_run(ssd->stage, REQUEST_READ, 0, BLOCK_BYTES, page);
    if (result < 0)
        return FAIL(error, result, "cannot read: %s", strerror(-result));
    return superblock_decode(page, ssd->stage->size, &ssd->identity, &ssd->geometry, error);
}

int cache_open(const struct cache_setup *setup, struct cache **opened, struct error *error)
{
    struct ssd ssd = ssd_of(setup);
    int result = read_superblock(&ssd, error);
    if (result < 0) {
        error_prefix(error, "%s", setup->name);
        return result;
    }
    struct cache *cache = cache_new(setup, &ssd);
    result = recovery_scan(&cache->recovery, &cache->log, &cache->metadata);
    if (result < 0) {
        cache_close(cache);
        return FAIL(error, result, "%s: cannot read: %s", setup->name, strerror(-result));
    }
    *opened = cache;
    return 0;
}

struct cache_stamp cache_read_stamp(const struct cache_setup *setup)
{
    struct ssd ssd = ssd_of(setup);
    AUTO_FREE void *page = allocate_io_buffer(BLOCK_BYTES);
    if (ssd.stage->size < HEAD_BYTES ||
        stage_run(ssd.stage, REQUEST_READ, STAMP_OFFSET, BLOCK_BYTES, page) < 0)
        return (struct cache_stamp){0};
    return stamp_decode(page, &ssd.identity);
}

int cache_begin_run(struct cache *cache, uint64_t sequence, uint64_t kept_epoch,
                    uint64_t kept_after, struct error *error)
{
    struct ssd *ssd = &cache->ssd;
    recovery_release(&cache->recovery);
    if (kept_epoch)
        write_log_keep_after(&cache->log, kept_after);
    AUTO_FREE void *page = allocate_io_buffer(BLOCK_BYTES);
    stamp_encode(page, &ssd->identity, sequence, kept_epoch);
    int result = stage_run(ssd->stage, REQUEST_WRITE, STAMP_OFFSET, BLOCK_BYTES, page);
    if (result == 0)
        result = stage_run(ssd->stage, REQUEST_FLUSH, 0, 0, NULL);
    if (result < 0)
        return FAIL(error, result, "%s: cannot write: %s", ssd->name, strerror(-result));
    return 0;
}

void cache_close(struct cache *cache)
{
    /* The store may be half gone, so it hears no more. */
    cache->ssd.on_failure = NULL;
    task_cancel(&cache->log.dirty.drain_task);

    /* A round goes on after the flush that began it has been sent to the disk instead. */
    while (!intents_are_idle(&cache->intents))
        loop_turn(cache->ssd.stage->loop);
    write_log_stop(&cache->log);
    metadata_stop(&cache->metadata);
    pages_stop(&cache->pages);
    ssd_stop(&cache->ssd);
    cache_free(cache);
}

static void free_retired_cache(struct job *job)
{
    struct cache_call *call = CONTAINER_OF(job, struct transition, job)->call;
    cache_free(call->cache);
    call->cache = NULL;
}

static void retire_if_idle(struct timer *timer)
{
    struct transition *transition = CONTAINER_OF(timer, struct transition, timer);
    struct cache *cache = transition->call->cache;
    if (!list_is_empty(&cache->reader.jobs) || cache->metadata.active_reads > 0 ||
        !ssd_is_idle(&cache->ssd) || !intents_are_idle(&cache->intents)) {
        timer_start(cache->ssd.stage->loop, timer, RETIREMENT_POLL);
        return;
    }
    task_cancel(&cache->log.dirty.drain_task);
    finish_with(transition, free_retired_cache);
}

void cache_retire(struct cache_call *call)
{
    struct transition *transition = NEW(struct transition);
    *transition = (struct transition){.call = call, .timer.fire = retire_if_idle};
    call->result = 0;
    ssd_abandon(&call->cache->ssd);
    pages_abandon(&call->cache->pages);
    timer_start(call->cache->ssd.stage->loop, &transition->timer, 0);
}
