#include "tapdisk/store/volume/read_stream.h"

#include "common/memory.h"
#include "tapdisk/store/map/read_ahead.h"
#include "tapdisk/store/volume/block_fetch.h"
#include "tapdisk/store/volume/volume_state.h"

#include <stdlib.h>
#include <string.h>

#define MEMORY_PER_WINDOW_BYTE 16
#define WINDOW_SPAN_BLOCKS 256

/* A window that nobody has read for so long yields its memory to other streams. */
#define ABANDONED_TIME (5 * SECOND)

/* A window takes about as long as this many seeks. Where that is under a MiB, none is needed. */
#define WINDOW_SEEKS 14
#define LEAST_WINDOW_BLOCKS 256

/* One that is scattered may take longer, but its request waits for all of it. */
#define MOST_SEEKS 48
#define LEAST_GAIN 1.25

#define NEAR_LEAVES 32
#define FAR_BLOCKS ((uint64_t)NODE_ENTRIES * NODE_ENTRIES)

struct read_window {
    struct read_stream *stream;
    struct volume_set *set;
    struct list link;
    struct list waiters;
    bool is_filled;
    uint64_t used_at;
    struct reuse_pin pin;
    struct block_fetch fetch;
    uint64_t first;
    uint64_t *addresses; /* 0 for a block that it lacks */
    uint64_t *checksums;
};

void read_windows_init(struct read_windows *windows, uint64_t memory)
{
    *windows = (struct read_windows){.most_blocks = memory / MEMORY_PER_WINDOW_BYTE / BLOCK_BYTES};
    list_init(&windows->all);
}

/* A guest's other reads do not end its stream, unless two of them follow each other. */
bool read_stream_note(struct read_stream *stream, const struct request *request)
{
    bool follows_last = request->offset == stream->last_read_end;
    stream->last_read_end = request->offset + request->length;
    if (request->offset == 0 || (request->offset != stream->end && !follows_last))
        return false;
    if (request->offset != stream->end) {
        stream->start = request->offset;
        stream->leaves_end = stream->refused_end = 0;
    }
    stream->end = stream->last_read_end;
    return true;
}

static void drop_window(struct read_window *window)
{
    window->stream->window = NULL;
    window->set->windows.blocks -= window->fetch.count;
    list_remove(&window->link);
    free(window->fetch.data);
    free(window->addresses);
    free(window);
}

void read_stream_end(struct read_stream *stream)
{
    if (stream->window)
        drop_window(stream->window);
    *stream = (struct read_stream){0};
}

/* Nothing is read further ahead than the stream has come, which bounds what is wasted. */
static uint64_t streamed_blocks(const struct read_stream *stream)
{
    return (stream->end - stream->start) / BLOCK_BYTES;
}

void read_stream_fetch_leaves(struct volume *volume, uint64_t block)
{
    struct read_stream *stream = &volume->stream;
    read_ahead_leaves(&volume->entry.map, block, NEAR_LEAVES);
    uint64_t reach = min_u64(4 * streamed_blocks(stream), FAR_BLOCKS);
    if (reach >= (uint64_t)NEAR_LEAVES * NODE_ENTRIES && stream->leaves_end < block + reach / 4)
        stream->leaves_end = read_ahead_far_leaves(
            &volume->entry.map, max_u64(block, stream->leaves_end), block + reach);
}

/* The guest's own read of a bad block will record it, and mend it if it can. */
static void give_up_filling(struct block_fetch *fetch, uint32_t index, int cause)
{
    (void)index;
    (void)cause;
    block_fetch_stop(fetch);
}

/* The waiters run at once, since nothing else keeps the window for them. */
static void finish_filling(struct block_fetch *fetch, int result)
{
    struct read_window *window = CONTAINER_OF(fetch, struct read_window, fetch);
    struct list waiters;
    list_init(&waiters);
    list_splice(&waiters, &window->waiters);
    reuse_pin_drop(window->set->txn, &window->pin);
    window->is_filled = true;
    window->used_at = loop_now(window->set->loop);
    if (result < 0) {
        window->stream->refused_end = window->first + fetch->count;
        drop_window(window);
    }
    for (struct list *link; (link = list_pop(&waiters));) {
        struct task *task = CONTAINER_OF(link, struct task, link);
        task->run(task);
    }
}

static bool is_abandoned(const struct read_window *window)
{
    return window->is_filled && loop_now(window->set->loop) - window->used_at > ABANDONED_TIME;
}

/* Looks the blocks up as far as their leaves are in memory, and returns how many that is. */
static uint32_t look_ahead(struct volume *volume, struct read_window *window, uint32_t count)
{
    struct volume_set *set = volume->set;
    uint64_t device_blocks = set->backing->device.stage->size / BLOCK_BYTES;
    uint32_t next = 0;
    for (struct map_run run;
         next < count && read_ahead_peek(&volume->entry.map, window->first + next, &run);) {
        for (uint64_t i = 0; i < run.length && next < count; i++, next++) {
            uint64_t address = run.entries ? run.entries[i].address : 0;
            if (!address || address >= device_blocks || staging_find(set->txn, address))
                continue;
            window->addresses[next] = address;
            window->checksums[next] = run.entries[i].checksum;
        }
    }
    return next;
}

static uint64_t count_stored(const uint64_t *addresses, uint32_t count)
{
    uint64_t stored = 0;
    for (uint32_t i = 0; i < count; i++)
        stored += addresses[i] != 0;
    return stored;
}

/* Returns whether the stream's blocks jump anywhere, from its last one on. */
static bool follow_addresses(struct read_stream *stream, const uint64_t *addresses, uint64_t count)
{
    bool jumps = false;
    for (uint64_t i = 0; i < count; i++) {
        if (!addresses[i])
            continue;
        jumps |= addresses[i] != stream->last_address + 1;
        stream->last_address = addresses[i];
    }
    return jumps;
}

/* Returns how many of the `count` blocks are worth fetching at once, or 0. */
static uint32_t choose_length(struct read_window *window, uint32_t count, uint32_t request_blocks)
{
    struct backing *backing = window->set->backing;
    uint64_t seek = scheduler_seek_bytes(backing->device.scheduler);
    uint64_t alone = 0;
    uint64_t stored = 0;
    uint64_t position = 0;
    if (count < 2 * request_blocks)
        return 0;
    for (uint32_t first = 0; first < count; first += request_blocks) {
        uint32_t length = (uint32_t)min_u64(request_blocks, count - first);
        alone += scattered_read_cost(backing, window->addresses + first, length, &position);
        stored += count_stored(window->addresses + first, length);
    }
    for (; count >= 2 * request_blocks; count /= 2) {
        uint64_t cost = scattered_read_cost(backing, window->addresses, count, &(uint64_t){0});
        double part = (double)count_stored(window->addresses, count) / (double)max_u64(stored, 1);
        if (cost <= MOST_SEEKS * seek)
            return (double)cost * LEAST_GAIN < (double)alone * part ? count : 0;
    }
    return 0;
}

static void make_room(struct read_windows *windows, uint64_t blocks)
{
    LIST_EACH (link, &windows->all) {
        struct read_window *window = CONTAINER_OF(link, struct read_window, link);
        if (is_abandoned(window) && windows->blocks + blocks > windows->most_blocks)
            drop_window(window);
    }
    windows->blocks += blocks;
}

static void start_filling(struct read_window *window, const struct request *request, uint32_t count)
{
    struct volume_set *set = window->set;
    if (window->stream->window)
        drop_window(window->stream->window);
    make_room(&set->windows, count);
    window->stream->window = window;
    list_append(&set->windows.all, &window->link);
    list_init(&window->waiters);
    reuse_pin_take(set->txn, &window->pin);
    window->fetch = (struct block_fetch){
        .backing = set->backing,
        .cache = set->binding.cache,
        .guest = request->guest,
        .withdrawn = request->withdrawn,
        .count = count,
        .addresses = window->addresses,
        .checksums = window->checksums,
        .data = allocate_io_buffer((size_t)count * BLOCK_BYTES),
        .span_blocks = WINDOW_SPAN_BLOCKS,
        .bad = give_up_filling,
        .done = finish_filling,
    };
    block_fetch_start(&window->fetch);
}

/* Streams that take each other's windows would read everything twice, so each has a share. */
static uint64_t window_limit(const struct volume *volume)
{
    const struct read_windows *windows = &volume->set->windows;
    uint64_t seek = scheduler_seek_bytes(volume->set->backing->device.scheduler);
    uint64_t limit = min_u64(WINDOW_SEEKS * seek / BLOCK_BYTES, streamed_blocks(&volume->stream));
    uint64_t room = windows->most_blocks;
    uint64_t sharers = 2; /* this stream, and one that may come */
    LIST_EACH (link, &windows->all) {
        const struct read_window *window = CONTAINER_OF(link, struct read_window, link);
        if (window == volume->stream.window || is_abandoned(window))
            continue;
        room -= window->fetch.count;
        sharers++;
    }
    return min_u64(limit, min_u64(windows->most_blocks / sharers, room));
}

static void consider_window(struct volume *volume, const struct request *request)
{
    uint64_t first = request->offset / BLOCK_BYTES;
    uint32_t request_blocks = (uint32_t)(request->length / BLOCK_BYTES);
    uint64_t limit = min_u64(window_limit(volume), volume_blocks(&volume->entry.map) - first);
    if (limit < LEAST_WINDOW_BLOCKS || limit < 2 * (uint64_t)request_blocks)
        return;
    limit = round_down(limit, request_blocks);
    struct read_window *window = NEW(struct read_window);
    window->stream = &volume->stream;
    window->set = volume->set;
    window->first = first;
    window->addresses = allocate_zeroed(2 * limit, sizeof(uint64_t));
    window->checksums = window->addresses + limit;
    uint32_t known = look_ahead(volume, window, (uint32_t)limit);
    uint32_t count = choose_length(window, known, request_blocks);
    if (count > 0) {
        start_filling(window, request, count);
        return;
    }
    volume->stream.refused_end = first + known;
    free(window->addresses);
    free(window);
}

static bool holds_start_of(const struct read_window *window, const struct request *request)
{
    return window && request->offset / BLOCK_BYTES - window->first < window->fetch.count;
}

bool read_stream_await(struct volume *volume, const struct request *request,
                       const uint64_t *addresses, struct task *task)
{
    struct read_stream *stream = &volume->stream;
    bool is_free =
        !stream->window || (stream->window->is_filled && !holds_start_of(stream->window, request));
    if (follow_addresses(stream, addresses, request->length / BLOCK_BYTES) && is_free &&
        request->offset / BLOCK_BYTES >= stream->refused_end)
        consider_window(volume, request);
    if (!holds_start_of(stream->window, request) || stream->window->is_filled)
        return false;
    list_append(&stream->window->waiters, &task->link);
    return true;
}

void read_stream_take(struct volume *volume, const struct request *request, uint64_t *addresses,
                      const uint64_t *checksums)
{
    struct read_window *window = volume->stream.window;
    if (!holds_start_of(window, request) || !window->is_filled)
        return;
    window->used_at = loop_now(window->set->loop);
    uint64_t index = request->offset / BLOCK_BYTES - window->first;
    for (size_t i = 0; i < request->length / BLOCK_BYTES && index < window->fetch.count;
         i++, index++) {
        if (!addresses[i] || addresses[i] != window->addresses[index] ||
            checksums[i] != window->checksums[index])
            continue;
        memcpy((uint8_t *)request->data + i * BLOCK_BYTES,
               (uint8_t *)window->fetch.data + index * BLOCK_BYTES, BLOCK_BYTES);
        addresses[i] = 0;
    }
    if (index == window->fetch.count)
        drop_window(window);
}
