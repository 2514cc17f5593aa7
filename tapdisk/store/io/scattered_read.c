#include "tapdisk/store/io/scattered_read.h"

#include "common/memory.h"
#include "tapdisk/store/io/verified_read.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* One request, and then the check of its blocks, one after another. */
struct span {
    struct scattered_read *read;
    const struct wanted_block *first;
    const struct wanted_block *end;
    const struct wanted_block *next;
    bool is_direct; /* it lies in the caller's buffer as on the disk */
    bool is_checking;
    int verdict; /* on the block before `next` */
    struct turn turn;
    struct request request;
    struct verified_read check;
};

static uint8_t *place_of(const struct scattered_read *read, const struct wanted_block *block)
{
    return (uint8_t *)read->data + (size_t)block->place * BLOCK_BYTES;
}

static uint8_t *arrival_of(const struct span *span, const struct wanted_block *block)
{
    return (uint8_t *)span->request.data + (block->address * BLOCK_BYTES - span->turn.offset);
}

static bool has_stopped(struct scattered_read *read)
{
    read->is_stopped |= is_withdrawn(read->withdrawn);
    return read->is_stopped;
}

static void end_read(struct task *task)
{
    struct scattered_read *read = CONTAINER_OF(task, struct scattered_read, ending);
    read->done(read, read->is_stopped ? -ECANCELED : 0);
}

static void end_span(struct span *span)
{
    struct scattered_read *read = span->read;
    if (!span->is_direct)
        free(span->request.data);
    free(span);
    if (--read->pending_spans > 0)
        return;
    if (read->next < read->count && !read->is_stopped)
        read->pause(read);
    else
        end_read(&read->ending);
}

static void deliver(struct span *span)
{
    struct scattered_read *read = span->read;
    const struct wanted_block *block = span->next++;
    if (span->verdict < 0)
        read->bad(read, block, span->verdict);
    else if (read->data && !span->is_direct)
        memcpy(place_of(read, block), arrival_of(span, block), BLOCK_BYTES);
}

static bool repeats_last(const struct span *span, const struct wanted_block *block)
{
    return block > span->first && block->address == block[-1].address &&
           block->checksum == block[-1].checksum;
}

static void finish_check(struct verified_read *check, int result);

/* Most checks end inside the call. The others come back here through finish_check(). */
static void check_rest(struct span *span)
{
    struct scattered_read *read = span->read;
    while (span->next < span->end && !has_stopped(read)) {
        const struct wanted_block *block = span->next;
        if (read->skips_checks)
            span->verdict = span->request.result;
        if (read->skips_checks || repeats_last(span, block)) {
            deliver(span);
            continue;
        }
        span->check = (struct verified_read){
            .backing = read->backing,
            .guest = read->guest,
            .address = block->address,
            .count = 1,
            .checksums = &block->checksum,
            .data = arrival_of(span, block),
            .done = finish_check,
        };
        span->is_checking = true;
        verified_read_adopt(&span->check, span->request.result);
        span->is_checking = false;
        if (span->next == block)
            return;
    }
    end_span(span);
}

static void finish_check(struct verified_read *check, int result)
{
    struct span *span = CONTAINER_OF(check, struct span, check);
    span->verdict = result;
    deliver(span);
    if (!span->is_checking)
        check_rest(span);
}

static void finish_request(struct request *request)
{
    struct span *span = CONTAINER_OF(request, struct span, request);
    scheduler_finish(span->read->backing->device.scheduler, &span->turn);
    check_rest(span);
}

/* Only a span that has its turn takes memory, so the device's depth bounds what all take. */
static void submit_span(struct turn *turn)
{
    struct span *span = CONTAINER_OF(turn, struct span, turn);
    struct scattered_read *read = span->read;
    if (has_stopped(read)) {
        finish_request(&span->request);
        return;
    }
    void *data = span->is_direct ? place_of(read, span->first) : allocate_io_buffer(turn->bytes);
    span->request = block_request(REQUEST_READ, turn->offset / BLOCK_BYTES,
                                  turn->bytes / BLOCK_BYTES, data, finish_request);
    span->request.guest = read->guest;
    stage_submit(read->backing->device.stage, &span->request);
}

static void start_span(struct scattered_read *read)
{
    struct scheduler *scheduler = read->backing->device.scheduler;
    uint64_t reach = divide_up(scheduler_seek_bytes(scheduler), BLOCK_BYTES);
    uint64_t longest = clamp_u64(read->span_blocks, 1, REQUEST_MAX_BYTES / BLOCK_BYTES);
    const struct wanted_block *first = &read->blocks[read->next];
    const struct wanted_block *last = first;
    /* A span that was cut for its length goes on without a seek. */
    bool goes_on = read->next > 0 && first->address - read->position < min_u64(reach, longest);
    uint64_t start = goes_on ? read->position : first->address;
    bool is_direct = read->data && start == first->address;
    uint64_t useful = 1;
    for (; ++read->next < read->count; last++) {
        uint64_t step = last[1].address - last->address;
        if (step > reach || last[1].address - start >= longest)
            break;
        is_direct = is_direct && step == 1 && last[1].place == last->place + 1;
        useful += step > 0;
    }
    read->position = last->address + 1;
    uint64_t length = read->position - start;
    struct span *span = NEW(struct span);
    span->read = read;
    span->first = span->next = first;
    span->end = last + 1;
    span->is_direct = is_direct;
    span->turn = (struct turn){
        .guest = read->guest,
        .kind = TURN_READ,
        .bytes = length * BLOCK_BYTES,
        .gap_bytes = (length - useful) * BLOCK_BYTES,
        .offset = start * BLOCK_BYTES,
        .granted = submit_span,
        .withdrawn = read->withdrawn,
    };
    read->pending_spans++;
    scheduler_wait(scheduler, &span->turn);
}

void scattered_read_resume(struct scattered_read *read)
{
    if (read->next == read->count || read->is_stopped) {
        loop_defer(read->backing->loop, &read->ending);
        return;
    }
    do
        start_span(read);
    while (read->next < read->count && !read->pause);
}

static int by_address(const void *left, const void *right)
{
    const struct wanted_block *a = left;
    const struct wanted_block *b = right;
    if (a->address != b->address)
        return a->address < b->address ? -1 : 1;
    return (a->place > b->place) - (a->place < b->place);
}

static void sort_blocks(struct wanted_block *blocks, size_t count)
{
    size_t sorted = 1;
    while (sorted < count && blocks[sorted - 1].address <= blocks[sorted].address)
        sorted++;
    if (sorted < count)
        qsort(blocks, count, sizeof(*blocks), by_address);
}

void scattered_read_start(struct scattered_read *read)
{
    sort_blocks(read->blocks, read->count);
    read->next = 0;
    read->pending_spans = 0;
    read->is_stopped = false;
    read->ending = (struct task){.run = end_read};
    scattered_read_resume(read);
}

void scattered_read_stop(struct scattered_read *read)
{
    read->is_stopped = true;
}

uint64_t scattered_read_cost(const struct backing *backing, const uint64_t *addresses, size_t count,
                             uint64_t *position)
{
    uint64_t seek = scheduler_seek_bytes(backing->device.scheduler);
    AUTO_FREE struct wanted_block *blocks = allocate_zeroed(count + 1, sizeof(*blocks));
    size_t stored = 0;
    for (size_t i = 0; i < count; i++)
        if (addresses[i])
            blocks[stored++].address = addresses[i];
    sort_blocks(blocks, stored);
    uint64_t cost = 0;
    for (size_t i = 0; i < stored; i++) {
        uint64_t address = blocks[i].address;
        if (i == 0)
            cost += BLOCK_BYTES + (address == *position ? 0 : seek);
        else if (address >= *position)
            cost += BLOCK_BYTES + min_u64((address - *position) * BLOCK_BYTES, seek);
        *position = address + 1;
    }
    return cost;
}
