#include "tapdisk/store/volume/block_fetch.h"

#include "common/memory.h"

#include <errno.h>
#include <stdlib.h>

/* The cache verifies these blocks itself, so they are only read. */
struct miss_batch {
    struct block_fetch *fetch;
    struct list requests;
    struct task start;
    struct scattered_read read;
};

static uint32_t index_at(const struct block_fetch *fetch, const void *data)
{
    return (uint32_t)(((const uint8_t *)data - (const uint8_t *)fetch->data) / BLOCK_BYTES);
}

static struct request *request_at(struct list *link)
{
    return CONTAINER_OF(link, struct request, task.link);
}

static void fail_miss(struct scattered_read *read, const struct wanted_block *block, int cause)
{
    struct miss_batch *batch = CONTAINER_OF(read, struct miss_batch, read);
    LIST_EACH (link, &batch->requests) {
        struct request *request = request_at(link);
        if (block->place - index_at(batch->fetch, request->data) < request->length / BLOCK_BYTES)
            request->result = cause;
    }
}

static void answer_misses(struct scattered_read *read, int result)
{
    (void)result; /* nobody stops it, since other reads of the cache may wait for its blocks */
    struct miss_batch *batch = CONTAINER_OF(read, struct miss_batch, read);
    for (struct list *link; (link = list_pop(&batch->requests));)
        request_at(link)->done(request_at(link));
    free(read->blocks);
    free(batch);
}

static void read_misses(struct task *task)
{
    struct miss_batch *batch = CONTAINER_OF(task, struct miss_batch, start);
    struct block_fetch *fetch = batch->fetch;
    struct wanted_block *next = allocate_zeroed(batch->read.count, sizeof(*next));
    batch->read.blocks = next;
    fetch->misses = NULL;
    LIST_EACH (link, &batch->requests) {
        const struct request *request = request_at(link);
        for (uint32_t i = 0; i < request->length / BLOCK_BYTES; i++)
            *next++ = (struct wanted_block){.address = request->offset / BLOCK_BYTES + i,
                                            .place = index_at(fetch, request->data) + i};
    }
    scattered_read_start(&batch->read);
}

static struct scattered_read plan_read(const struct block_fetch *fetch)
{
    return (struct scattered_read){
        .backing = fetch->backing,
        .guest = fetch->guest,
        .data = fetch->data,
        .span_blocks = fetch->span_blocks,
    };
}

static void gather_miss(struct block_read *cached, struct request *request)
{
    struct block_fetch *fetch = CONTAINER_OF(cached, struct cached_run, cached)->fetch;
    if (!fetch->misses) {
        struct miss_batch *batch = fetch->misses = NEW(struct miss_batch);
        batch->fetch = fetch;
        batch->start.run = read_misses;
        batch->read = plan_read(fetch);
        batch->read.skips_checks = true;
        batch->read.bad = fail_miss;
        batch->read.done = answer_misses;
        list_init(&batch->requests);
        loop_defer(fetch->backing->loop, &batch->start);
    }
    request->result = 0;
    list_append(&fetch->misses->requests, &request->task.link);
    fetch->misses->read.count += request->length / BLOCK_BYTES;
}

static void count_run_done(struct block_fetch *fetch)
{
    if (--fetch->pending_runs == 0)
        fetch->done(fetch, fetch->is_stopped ? -ECANCELED : 0);
}

static void end_run(struct cached_run *run)
{
    struct block_fetch *fetch = run->fetch;
    if (run != &fetch->first_run)
        free(run);
    count_run_done(fetch);
}

static void finish_stored(struct verified_read *stored, int result)
{
    struct cached_run *run = CONTAINER_OF(stored, struct cached_run, stored);
    if (result < 0)
        run->fetch->bad(run->fetch, run->first + stored->next, result);
    if (result < 0 && !run->fetch->is_stopped)
        verified_read_skip(stored);
    else
        end_run(run);
}

static void finish_cached(struct block_read *cached)
{
    struct cached_run *run = CONTAINER_OF(cached, struct cached_run, cached);
    if (cached->verified || run->fetch->is_stopped) {
        end_run(run);
        return;
    }
    run->stored = (struct verified_read){
        .backing = run->fetch->backing,
        .guest = cached->guest,
        .address = cached->address,
        .count = cached->count,
        .checksums = cached->checksums,
        .data = cached->data,
        .done = finish_stored,
    };
    verified_read_adopt(&run->stored, cached->result);
}

static void start_run(struct block_fetch *fetch, uint32_t first, uint32_t count)
{
    struct cached_run *run = fetch->first_run.fetch ? NEW(struct cached_run) : &fetch->first_run;
    run->fetch = fetch;
    run->first = first;
    run->cached = (struct block_read){
        .guest = fetch->guest,
        .address = fetch->addresses[first],
        .count = count,
        .checksums = &fetch->checksums[first],
        .data = (uint8_t *)fetch->data + (size_t)first * BLOCK_BYTES,
        .done = finish_cached,
        .read_disk = count < fetch->count ? gather_miss : NULL,
    };
    fetch->pending_runs++;
    cache_read(fetch->cache, &run->cached);
}

static void fetch_through_cache(struct block_fetch *fetch)
{
    fetch->pending_runs = 1;
    for (uint32_t first = 0, count; first < fetch->count; first += count) {
        const uint64_t *addresses = &fetch->addresses[first];
        count = 1;
        if (!addresses[0])
            continue;
        while (first + count < fetch->count && addresses[count] == addresses[0] + count)
            count++;
        start_run(fetch, first, count);
    }
    count_run_done(fetch);
}

static void pass_on_bad(struct scattered_read *read, const struct wanted_block *block, int cause)
{
    struct block_fetch *fetch = CONTAINER_OF(read, struct block_fetch, direct);
    fetch->bad(fetch, block->place, cause);
}

static void finish_direct(struct scattered_read *read, int result)
{
    struct block_fetch *fetch = CONTAINER_OF(read, struct block_fetch, direct);
    free(fetch->many_blocks);
    fetch->done(fetch, result);
}

static void fetch_from_disk(struct block_fetch *fetch)
{
    struct scattered_read *read = &fetch->direct;
    *read = plan_read(fetch);
    read->withdrawn = fetch->withdrawn;
    read->bad = pass_on_bad;
    read->done = finish_direct;
    if (fetch->count > 1)
        fetch->many_blocks = reallocate(NULL, fetch->count, sizeof(*read->blocks));
    read->blocks = fetch->many_blocks ? fetch->many_blocks : &fetch->only_block;
    for (uint32_t i = 0; i < fetch->count; i++)
        if (fetch->addresses[i])
            read->blocks[read->count++] =
                (struct wanted_block){fetch->addresses[i], fetch->checksums[i], i};
    if (read->count > 0)
        scattered_read_start(read);
    else
        finish_direct(read, 0);
}

void block_fetch_start(struct block_fetch *fetch)
{
    if (fetch->cache)
        fetch_through_cache(fetch);
    else
        fetch_from_disk(fetch);
}

void block_fetch_stop(struct block_fetch *fetch)
{
    fetch->is_stopped = true;
    if (!fetch->cache)
        scattered_read_stop(&fetch->direct);
}
