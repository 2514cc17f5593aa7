#include "tapdisk/cache/ssd.h"

#include "common/log.h"
#include "common/memory.h"
#include "tapdisk/cache/watchdog.h"

#include <stdlib.h>
#include <string.h>

#define LAZY_WRITE_PAGES 32
#define MAX_BUFFERED_BYTES (16 * MIB)
#define LAZY_FLUSH_DELAY SECOND

struct transfer {
    struct request request;
    struct ssd *ssd;
    struct chunk_queue *queue; /* NULL for a flush */
    struct list link;
    struct task start;
    bool started;
    uint64_t capacity;
    ssd_callback *done;
    void *context;
};

static struct loop *loop_of(const struct ssd *ssd)
{
    return ssd->stage->loop;
}

static struct transfer *transfer_of(struct list *link)
{
    return CONTAINER_OF(link, struct transfer, link);
}

void ssd_fail(struct ssd *ssd, const char *action, int result)
{
    if (ssd->failed)
        return;
    ssd->failed = true;
    log_error("cache %s: cannot %s: %s; the pool goes on with its disk alone", ssd->name, action,
              strerror(-result));
    if (ssd->on_failure)
        loop_defer(loop_of(ssd), ssd->on_failure);
}

void ssd_abandon(struct ssd *ssd)
{
    ssd->failed = true;
    timer_stop(loop_of(ssd), &ssd->flush_timer);
}

static void finish(struct transfer *transfer)
{
    struct ssd *ssd = transfer->ssd;
    list_remove(&transfer->link);
    if (transfer->queue && !list_is_empty(&transfer->queue->transfers))
        loop_defer_batch(loop_of(ssd), &transfer_of(transfer->queue->transfers.next)->start);
    ssd->buffered_bytes -= transfer->capacity;
    bool has_data = transfer->request.kind == REQUEST_READ && !ssd->failed;
    if (transfer->done)
        transfer->done(transfer->context, has_data ? transfer->request.data : NULL);
    ssd->outstanding--;
    free(transfer->request.data);
    free(transfer);
}

static void note_completion(struct request *request)
{
    static const char *const actions[] = {
        [REQUEST_READ] = "read", [REQUEST_WRITE] = "write", [REQUEST_FLUSH] = "flush"};
    struct transfer *transfer = CONTAINER_OF(request, struct transfer, request);
    if (request->kind == REQUEST_WRITE)
        scheduler_remove_backlog(transfer->ssd->scheduler, request->length);

    /* Nothing depends on a TRIM, and not every device has one. */
    if (request->result < 0 && request->kind != REQUEST_DISCARD)
        ssd_fail(transfer->ssd, actions[request->kind], request->result);
    finish(transfer);
}

static void start(struct task *task)
{
    struct transfer *transfer = CONTAINER_OF(task, struct transfer, start);
    struct ssd *ssd = transfer->ssd;
    transfer->started = true;
    if (ssd->failed) {
        finish(transfer);
        return;
    }
    if (transfer->request.kind == REQUEST_WRITE) {
        ssd->written_bytes += transfer->request.length;
        scheduler_add_backlog(ssd->scheduler, transfer->request.length);
    }
    stage_submit(ssd->stage, &transfer->request);
}

static struct transfer *transfer_new(struct ssd *ssd, enum request_kind kind, ssd_callback *done,
                                     void *context)
{
    struct transfer *transfer = NEW(struct transfer);
    *transfer = (struct transfer){
        .request = {.kind = kind, .done = note_completion},
        .ssd = ssd,
        .start.run = start,
        .done = done,
        .context = context,
    };
    ssd->outstanding++;
    return transfer;
}

static void *enqueue(struct transfer *transfer, struct record_place place, uint32_t pages,
                     uint32_t buffer_pages)
{
    struct ssd *ssd = transfer->ssd;
    transfer->request.offset = cache_offset(&ssd->geometry, place);
    transfer->request.length = (uint64_t)pages * BLOCK_BYTES;
    transfer->capacity = (uint64_t)buffer_pages * BLOCK_BYTES;
    if (buffer_pages > 0)
        transfer->request.data = allocate_io_buffer(transfer->capacity);
    ssd->buffered_bytes += transfer->capacity;

    transfer->queue = &ssd->queues[place.chunk];
    if (list_is_empty(&transfer->queue->transfers))
        loop_defer_batch(loop_of(ssd), &transfer->start);
    list_append(&transfer->queue->transfers, &transfer->link);
    return transfer->request.data;
}

void ssd_trim(struct ssd *ssd, uint32_t chunk)
{
    if (ssd->queues[chunk].trimmed || ssd->discard == DISCARD_OFF)
        return;
    ssd->queues[chunk].trimmed = true;
    struct transfer *transfer = transfer_new(ssd, REQUEST_DISCARD, NULL, NULL);
    transfer->request.flags = REQUEST_HOUSEKEEPING;
    enqueue(transfer, (struct record_place){chunk, 0}, ssd->geometry.chunk_pages, 0);
}

void ssd_read(struct ssd *ssd, struct record_place place, uint32_t pages, ssd_callback *done,
              void *context)
{
    enqueue(transfer_new(ssd, REQUEST_READ, done, context), place, pages, pages);
}

static void prepare_to_write(struct ssd *ssd, struct record_place place)
{
    if (place.page == 0)
        ssd_trim(ssd, place.chunk);
    ssd->queues[place.chunk].trimmed = false;
}

void *ssd_write(struct ssd *ssd, struct record_place place, uint32_t pages, ssd_callback *done,
                void *context)
{
    prepare_to_write(ssd, place);
    return enqueue(transfer_new(ssd, REQUEST_WRITE, done, context), place, pages, pages);
}

void *ssd_write_lazily(struct ssd *ssd, struct record_place place, uint32_t pages)
{
    prepare_to_write(ssd, place);
    struct list *transfers = &ssd->queues[place.chunk].transfers;
    if (!list_is_empty(transfers)) {
        struct transfer *last = transfer_of(transfers->previous);
        struct request *request = &last->request;
        uint64_t bytes = (uint64_t)pages * BLOCK_BYTES;
        if (request->kind == REQUEST_WRITE && !last->started &&
            request->offset + request->length == cache_offset(&ssd->geometry, place) &&
            request->length + bytes <= last->capacity) {
            request->length += bytes;
            return (char *)request->data + request->length - bytes;
        }
    }
    return enqueue(transfer_new(ssd, REQUEST_WRITE, NULL, NULL), place, pages,
                   (uint32_t)max_u64(pages, LAZY_WRITE_PAGES));
}

void *ssd_write_trailer(struct ssd *ssd, uint32_t chunk)
{
    struct record_place place = {chunk, ssd->geometry.chunk_slots};
    uint32_t pages = ssd->geometry.chunk_pages - place.page;
    ssd_flush_soon(ssd);
    return memset(ssd_write_lazily(ssd, place, pages), 0, (size_t)pages * BLOCK_BYTES);
}

const void *ssd_find_unwritten(const struct ssd *ssd, struct record_place place)
{
    uint64_t offset = cache_offset(&ssd->geometry, place);
    struct list *transfers = &ssd->queues[place.chunk].transfers;
    for (struct list *link = transfers->previous; link != transfers; link = link->previous) {
        const struct request *request = &transfer_of(link)->request;
        if (request->kind == REQUEST_WRITE && offset - request->offset < request->length)
            return (const char *)request->data + (offset - request->offset);
    }
    return NULL;
}

void ssd_flush(struct ssd *ssd, ssd_callback *done, void *context)
{
    loop_defer(loop_of(ssd), &transfer_new(ssd, REQUEST_FLUSH, done, context)->start);
}

static void flush_lazily(struct timer *timer)
{
    struct ssd *ssd = CONTAINER_OF(timer, struct ssd, flush_timer);
    if (ssd->buffered_bytes > 0)
        ssd_flush_soon(ssd); /* this flush will not cover what is still queued */
    ssd_flush(ssd, NULL, NULL);
}

void ssd_flush_soon(struct ssd *ssd)
{
    if (!timer_is_running(&ssd->flush_timer))
        timer_start(loop_of(ssd), &ssd->flush_timer, LAZY_FLUSH_DELAY);
}

bool ssd_is_busy(const struct ssd *ssd)
{
    return ssd->buffered_bytes >= MAX_BUFFERED_BYTES;
}

bool ssd_is_swamped(const struct ssd *ssd)
{
    return ssd->buffered_bytes >= 2 * MAX_BUFFERED_BYTES;
}

void ssd_start(struct ssd *ssd)
{
    ssd->stage = watchdog_new(ssd->stage);
    ssd->flush_timer.fire = flush_lazily;
    ssd->queues = allocate_zeroed(ssd->geometry.chunk_count, sizeof(*ssd->queues));
    for (uint32_t chunk = 0; chunk < ssd->geometry.chunk_count; chunk++)
        list_init(&ssd->queues[chunk].transfers);
}

bool ssd_is_idle(const struct ssd *ssd)
{
    return ssd->outstanding == 0 && watchdog_is_idle(ssd->stage);
}

void ssd_wait_idle(struct ssd *ssd)
{
    while (!ssd_is_idle(ssd))
        loop_turn(loop_of(ssd));
}

void ssd_stop(struct ssd *ssd)
{
    ssd_wait_idle(ssd);
    if (timer_is_running(&ssd->flush_timer)) {
        timer_stop(loop_of(ssd), &ssd->flush_timer);
        ssd_flush(ssd, NULL, NULL);
        ssd_wait_idle(ssd);
    }
}

void ssd_release(struct ssd *ssd)
{
    stage_close(ssd->stage);
    free(ssd->queues);
}
