/*
 * A read looks its blocks up, fills holes and staged blocks at once, takes what has been read
 * ahead, and fetches the rest from the cache or the disk. Its pin keeps those blocks from being
 * reused meanwhile.
 */
#include "common/memory.h"
#include "tapdisk/store/space/damage.h"
#include "tapdisk/store/volume/block_fetch.h"
#include "tapdisk/store/volume/mend.h"
#include "tapdisk/store/volume/volume_state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define MAX_RECORDED_LOSSES 16

struct volume_read {
    struct volume *volume;
    struct request *request;
    struct metadata_op op;
    struct reuse_pin pin;
    struct task window_filled;
    struct block_fetch fetch;
    uint32_t count;
    uint32_t next;
    uint32_t pending; /* the fetch, and mendings */
    int result;
    bool sequential;
    bool skips_cache;
    unsigned losses;
    uint64_t *checksums;
    uint64_t addresses[]; /* 0 for a block that needs no fetching, or was bad */
};

struct block_mending {
    struct mending mending;
    struct volume_read *read;
    uint32_t index;
};

static uint8_t *block_data(const struct volume_read *read, uint32_t index)
{
    return (uint8_t *)read->request->data + (size_t)index * BLOCK_BYTES;
}

static void end_part(struct volume_read *read)
{
    if (--read->pending > 0)
        return;
    reuse_pin_drop(read->volume->set->txn, &read->pin);
    volume_complete(read->volume, read->request, read->result);
    free(read);
}

static void report_loss(const struct block_mending *failed, int cause)
{
    struct volume_read *read = failed->read;
    struct backing *backing = read->volume->set->backing;
    read->result = -EIO;
    if (backing_may_log(backing))
        log_error("pool %s: cannot read volume %s at byte %" PRIu64 " (block %" PRIu64
                  " of %s): %s",
                  backing->pool_name, read->volume->record->name,
                  read->request->offset + (uint64_t)failed->index * BLOCK_BYTES,
                  failed->mending.block.address, backing->device.name,
                  cause == -EBADMSG ? "wrong checksum" : strerror(-cause));
}

/* Once the read has failed, it goes on only to record more damage, and only while that is quick. */
static void finish_mending(struct mending *mending, int result)
{
    struct block_mending *finished = CONTAINER_OF(mending, struct block_mending, mending);
    struct volume_read *read = finished->read;
    if (result < 0)
        report_loss(finished, result);
    free(finished);
    if (result == -EIO || (result < 0 && ++read->losses >= MAX_RECORDED_LOSSES))
        block_fetch_stop(&read->fetch);
    end_part(read);
}

static void start_mending(struct block_fetch *fetch, uint32_t index, int cause)
{
    struct volume_read *read = CONTAINER_OF(fetch, struct volume_read, fetch);
    struct block_mending *started = NEW(struct block_mending);
    started->read = read;
    started->index = index;
    started->mending = (struct mending){
        .set = read->volume->set,
        .guest = fetch->guest,
        .pin = &read->pin,
        .block = {read->addresses[index], read->checksums[index]},
        .cause = cause,
        .data = block_data(read, index),
        .done = finish_mending,
    };
    read->addresses[index] = 0;
    read->pending++;
    mend_from_cache(&started->mending);
}

static void finish_fetch(struct block_fetch *fetch, int result)
{
    struct volume_read *read = CONTAINER_OF(fetch, struct volume_read, fetch);
    struct space *space = read->volume->set->space;
    if (read->result == 0)
        read->result = result;
    /* Only the disk's own answer shows that a block is whole again. */
    if (read->result == 0 && !fetch->cache && damage_count(space) > 0)
        for (uint32_t i = 0; i < read->count; i++)
            damage_forget(space, read->addresses[i], read->addresses[i] != 0);
    end_part(read);
}

static void fetch_rest(struct task *task)
{
    struct volume_read *read = CONTAINER_OF(task, struct volume_read, window_filled);
    struct volume_set *set = read->volume->set;
    struct block_fetch *fetch = &read->fetch;
    if (read->sequential)
        read_stream_take(read->volume, read->request, read->addresses, read->checksums);
    fetch->backing = set->backing;
    fetch->cache = read->skips_cache ? NULL : set->binding.cache;
    fetch->guest = read->request->guest;
    fetch->withdrawn = read->request->withdrawn;
    fetch->count = read->count;
    fetch->addresses = read->addresses;
    fetch->checksums = read->checksums;
    fetch->data = read->request->data;
    fetch->span_blocks = guest_span_blocks(read->count);
    fetch->bad = start_mending;
    fetch->done = finish_fetch;
    block_fetch_start(fetch);
}

static void finish_looking_up(struct metadata_op *op, int result)
{
    struct volume_read *read = CONTAINER_OF(op, struct volume_read, op);
    read->result = result;
    read->pending = 1;
    read->window_filled.run = fetch_rest;
    if (result < 0)
        end_part(read);
    else if (!read->sequential ||
             !read_stream_await(read->volume, read->request, read->addresses, &read->window_filled))
        fetch_rest(&read->window_filled);
}

static int take_entry(struct volume_read *read, const struct map_entry *entry)
{
    struct volume_set *set = read->volume->set;
    if (!entry || !entry->address) {
        memset(block_data(read, read->next), 0, BLOCK_BYTES);
        return 0;
    }
    const void *staged = staging_find(set->txn, entry->address);
    if (staged) {
        memcpy(block_data(read, read->next), staged, BLOCK_BYTES);
        return 0;
    }
    if (entry->address >= set->backing->device.stage->size / BLOCK_BYTES)
        return report_damage(set->backing, "a map names a block outside the pool", entry->address);
    read->addresses[read->next] = entry->address;
    read->checksums[read->next] = entry->checksum;
    reuse_pin_take(set->txn, &read->pin);
    return 0;
}

static int look_up(struct metadata_op *op)
{
    struct volume_read *read = CONTAINER_OF(op, struct volume_read, op);
    int result = 0;
    while (!result && read->next < read->count) {
        struct map_run run;
        uint64_t block = read->request->offset / BLOCK_BYTES + read->next;
        if (read->sequential)
            read_stream_fetch_leaves(read->volume, block);
        result = map_find(&read->volume->entry.map, block, &run);
        for (uint64_t i = 0; !result && i < run.length && read->next < read->count; i++) {
            result = take_entry(read, run.entries ? &run.entries[i] : NULL);
            read->next++;
        }
    }
    return result;
}

static void start_read(struct volume *volume, struct request *request, bool skips_cache)
{
    uint32_t count = (uint32_t)(request->length / BLOCK_BYTES);
    struct volume_read *read = allocate_zeroed(1, sizeof(*read) + count * 2 * sizeof(uint64_t));
    read->volume = volume;
    read->request = request;
    read->skips_cache = skips_cache;
    read->sequential = !skips_cache && read_stream_note(&volume->stream, request);
    read->count = count;
    read->checksums = read->addresses + count;
    op_start(volume->set->txn, &read->op, look_up, finish_looking_up);
}

void volume_read(struct volume *volume, struct request *request)
{
    start_read(volume, request, false);
}

void volume_read_from_disk(struct volume *volume, struct request *request)
{
    start_read(volume, request, true);
}
