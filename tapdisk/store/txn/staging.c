#include "tapdisk/store/txn/staging.h"

#include "common/memory.h"
#include "tapdisk/store/txn/txn_state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define LONGEST_WRITE_BLOCKS 256

/* Small writes wait this long for company, unless this much has gathered. */
#define LINGER MILLISECOND
#define WORTHWHILE_BLOCKS 32

/* A commit costs a hard disk four seeks' time, so it begins only when the ring has this much left.
 */
#define COMMIT_HEADROOM_BLOCKS 512

static uint8_t *slot_data(const struct rescue_rings *rescue, uint64_t slot)
{
    return rescue->blocks + slot * BLOCK_BYTES;
}

/* The next device write: blocks that follow each other both in the ring and on the device. */
static uint64_t run_length(const struct rescue_rings *rescue, uint64_t first)
{
    uint64_t slot = first % rescue->block_capacity;
    uint64_t most = min_u64(rescue->header->blocks_staged - first, rescue->block_capacity - slot);
    uint64_t length = 1;
    while (length < min_u64(most, LONGEST_WRITE_BLOCKS) &&
           rescue->addresses[slot + length] == rescue->addresses[slot] + length)
        length++;
    return length;
}

static uint32_t *bucket_of(const struct txn *txn, uint64_t address)
{
    return &txn->staging.buckets[address % txn->rescue.block_capacity];
}

static void index_slot(struct txn *txn, uint64_t slot)
{
    uint32_t *bucket = bucket_of(txn, txn->rescue.addresses[slot]);
    txn->staging.chain[slot] = *bucket;
    *bucket = (uint32_t)slot + 1;
}

int staging_recover(struct txn *txn, struct error *error)
{
    struct rescue_rings *rescue = &txn->rescue;
    for (uint64_t next = rescue->header->blocks_flushed; next < rescue->header->blocks_staged;) {
        uint64_t slot = next % rescue->block_capacity;
        uint64_t address = rescue->addresses[slot];
        uint64_t length = run_length(rescue, next);
        struct segment_offset place;
        if (!find_segment_offset(&txn->backing->layout, address, &place) ||
            !find_segment_offset(&txn->backing->layout, address + length - 1, &place))
            return FAIL(error, -EBADMSG, "the rescue file names a block outside the pool");
        int result = backing_run(txn->backing, REQUEST_WRITE, address, length,
                                 slot_data(rescue, slot), error);
        if (result < 0)
            return result;
        for (; length > 0; length--, next++)
            index_slot(txn, slot++);
    }
    txn->staging.submitted = rescue->header->blocks_staged;
    return backing_run(txn->backing, REQUEST_FLUSH, 0, 0, NULL, error);
}

static uint64_t written_count(const struct staging *staging)
{
    if (list_is_empty(&staging->active_writes))
        return staging->submitted;
    return CONTAINER_OF(staging->active_writes.next, struct staged_write, link)->first;
}

static void finish_write(struct request *request);

static void submit_run(struct txn *txn)
{
    struct staging *staging = &txn->staging;
    struct staged_write *write =
        CONTAINER_OF(list_pop(&staging->idle_writes), struct staged_write, link);
    uint64_t slot = staging->submitted % txn->rescue.block_capacity;
    uint64_t length = run_length(&txn->rescue, staging->submitted);
    write->first = staging->submitted;
    write->request = block_request(REQUEST_WRITE, txn->rescue.addresses[slot], length,
                                   slot_data(&txn->rescue, slot), finish_write);
    list_append(&staging->active_writes, &write->link);
    staging->submitted += length;
    backing_submit(txn->backing, &write->request);
}

/* With one write at the device and one behind it, a third loses nothing by growing longer. */
static bool may_gather(const struct txn *txn)
{
    const struct staging *staging = &txn->staging;
    bool is_awaited = staging->waiter && staging->submitted < staging->awaited;
    if (is_awaited || staging->active_writes.next == staging->active_writes.previous)
        return false;
    uint64_t left = txn->rescue.header->blocks_staged - staging->submitted;
    return left < LONGEST_WRITE_BLOCKS && staging->last_run <= staging->submitted;
}

static void write_out(struct txn *txn)
{
    struct staging *staging = &txn->staging;
    uint64_t staged = txn->rescue.header->blocks_staged;
    timer_stop(txn->loop, &staging->linger);
    if (backing_has_failed(txn->backing)) {
        scheduler_remove_backlog(txn->backing->device.scheduler,
                                 (staged - staging->submitted) * BLOCK_BYTES);
        staging->submitted = staged;
    }
    while (staging->submitted < staged && !list_is_empty(&staging->idle_writes) && !may_gather(txn))
        submit_run(txn);
    if (staging->waiter && written_count(staging) >= staging->awaited) {
        loop_defer(txn->loop, staging->waiter);
        staging->waiter = NULL;
    }
}

static void run_kick(struct task *task)
{
    write_out(CONTAINER_OF(task, struct txn, staging.kick));
}

static void end_linger(struct timer *timer)
{
    write_out(CONTAINER_OF(timer, struct txn, staging.linger));
}

static void finish_write(struct request *request)
{
    struct staged_write *write = CONTAINER_OF(request, struct staged_write, request);
    struct txn *txn = write->txn;
    struct staging *staging = &txn->staging;
    backing_check(txn->backing, request);
    scheduler_remove_backlog(txn->backing->device.scheduler, request->length);
    list_remove(&write->link);
    list_append(&staging->idle_writes, &write->link);
    if (staging->waiter || !timer_is_running(&staging->linger))
        loop_defer_batch(txn->loop, &staging->kick);
}

void staging_init(struct txn *txn)
{
    struct staging *staging = &txn->staging;
    staging->buckets = allocate_zeroed(txn->rescue.block_capacity, sizeof(uint32_t));
    staging->chain = allocate_zeroed(txn->rescue.block_capacity, sizeof(uint32_t));
    staging->kick.run = run_kick;
    staging->linger.fire = end_linger;
    list_init(&staging->idle_writes);
    list_init(&staging->active_writes);
    for (size_t i = 0; i < STAGING_WRITES; i++) {
        staging->writes[i].txn = txn;
        list_append(&staging->idle_writes, &staging->writes[i].link);
    }
}

void staging_destroy(struct txn *txn)
{
    task_cancel(&txn->staging.kick);
    timer_stop(txn->loop, &txn->staging.linger);
    free(txn->staging.buckets);
    free(txn->staging.chain);
}

bool staging_is_idle(const struct txn *txn)
{
    return list_is_empty(&txn->staging.active_writes) && !timer_is_running(&txn->staging.linger) &&
           !list_is_linked(&txn->staging.kick.link);
}

int staging_admit(struct txn *txn)
{
    const struct rescue_header *header = txn->rescue.header;
    if (header->blocks_staged - header->blocks_flushed < txn->rescue.block_capacity)
        return 0;
    if (txn->journal.cut_blocks == header->blocks_flushed) /* or the commit under way makes room */
        journal_hurry(txn);
    return op_wait_for_room(txn);
}

void staging_add(struct txn *txn, uint64_t address, const void *data)
{
    struct staging *staging = &txn->staging;
    struct rescue_rings *rescue = &txn->rescue;
    uint64_t staged = rescue->header->blocks_staged;
    uint32_t slot = (uint32_t)(staged % rescue->block_capacity);
    memcpy(slot_data(rescue, slot), data, BLOCK_BYTES);
    rescue->addresses[slot] = address;
    if (slot == 0 || rescue->addresses[slot - 1] + 1 != address)
        staging->last_run = staged;
    /* Ahead of the patches that name it: a kill in between only rewrites a free block. */
    rescue_publish(&rescue->header->blocks_staged, ++staged);
    index_slot(txn, slot);

    scheduler_add_backlog(txn->backing->device.scheduler, BLOCK_BYTES);
    if (staged - staging->submitted >= WORTHWHILE_BLOCKS)
        loop_defer_batch(txn->loop, &staging->kick);
    else if (!timer_is_running(&staging->linger))
        timer_start(txn->loop, &staging->linger, LINGER);
    uint64_t headroom = min_u64(rescue->block_capacity / 2, COMMIT_HEADROOM_BLOCKS);
    if (staged - txn->journal.cut_blocks + headroom >= rescue->block_capacity)
        journal_hurry(txn);
}

const void *staging_find(const struct txn *txn, uint64_t address)
{
    for (uint32_t link = *bucket_of(txn, address); link; link = txn->staging.chain[link - 1])
        if (txn->rescue.addresses[link - 1] == address)
            return slot_data(&txn->rescue, link - 1);
    return NULL;
}

void staging_await(struct txn *txn, uint64_t count, struct task *task)
{
    txn->staging.awaited = count;
    txn->staging.waiter = task;
    write_out(txn);
}

void staging_release(struct txn *txn, uint64_t count)
{
    struct rescue_rings *rescue = &txn->rescue;
    for (uint64_t next = rescue->header->blocks_flushed; next < count; next++) {
        uint32_t slot = (uint32_t)(next % rescue->block_capacity);
        uint32_t *link = bucket_of(txn, rescue->addresses[slot]);
        while (*link != slot + 1)
            link = &txn->staging.chain[*link - 1];
        *link = txn->staging.chain[slot];
    }
    rescue_publish(&rescue->header->blocks_flushed, count);
    op_wake_blocked(txn);
}

uint64_t staging_capacity(const struct txn *txn)
{
    return txn->rescue.block_capacity;
}
