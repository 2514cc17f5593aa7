#include "tapdisk/store/txn/journal.h"

#include "common/memory.h"
#include "tapdisk/store/txn/txn_state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define COMMIT_INTERVAL SECOND

/* The less a commit takes of the journal, the rarer checkpoints are. Elsewhere they cost little. */
#define SQUEEZE_FROM_SEEK_BYTES (64 * KIB)

static struct txn *txn_of(struct request *request)
{
    return CONTAINER_OF(request, struct txn, journal.request);
}

static void flush_device(struct txn *txn, void (*done)(struct request *request))
{
    txn->journal.request = block_request(REQUEST_FLUSH, 0, 0, NULL, done);
    backing_submit(txn->backing, &txn->journal.request);
}

static void end_commit(struct txn *txn)
{
    struct journal *journal = &txn->journal;
    free(journal->blocks);
    journal->blocks = NULL;
    journal->committing = false;
    if (!backing_has_failed(txn->backing)) {
        rescue_publish(&txn->rescue.header->journal_position, journal->open_position);
        rescue_publish(&txn->rescue.header->patches_committed, journal->cut_bytes);
        /* No sooner, so that the rings continue a copy of the disk that has the last commit. */
        staging_release(txn, journal->cut_blocks);
        journal->previous_start = journal->durable_position;
        journal->previous_volumes = journal->cut_volumes;
        journal->durable_position = journal->open_position;
        journal->durable_changes = journal->cut_changes;
        if (txn->listener.committed)
            txn->listener.committed(txn->listener.context);
    }
    loop_wake_all(txn->loop, &journal->cut_waiters);
    op_wake_blocked(txn);
    checkpoint_consider(txn);
    if (journal->wanted)
        loop_defer_batch(txn->loop, &journal->start);
}

static void finish_journal_flush(struct request *request)
{
    backing_check(txn_of(request)->backing, request);
    end_commit(txn_of(request));
}

/* A commit that wraps around the journal's end takes two writes. */
static void write_blocks(struct request *request)
{
    struct txn *txn = txn_of(request);
    struct journal *journal = &txn->journal;
    uint64_t position = journal->durable_position + journal->blocks_written;
    if (!backing_check(txn->backing, request)) {
        end_commit(txn);
    } else if (position == journal->open_position) {
        flush_device(txn, finish_journal_flush);
    } else {
        uint64_t slot = position % txn->backing->layout.journal_blocks;
        uint64_t count =
            min_u64(journal->open_position - position, txn->backing->layout.journal_blocks - slot);
        *request = block_request(REQUEST_WRITE, JOURNAL_ADDRESS + slot, count,
                                 journal->blocks + journal->blocks_written, write_blocks);
        journal->blocks_written += count;
        backing_submit(txn->backing, request);
    }
}

/* Takes the sealed patches, and moves the open position past them. */
static void encode_commit(struct txn *txn)
{
    struct journal *journal = &txn->journal;
    uint64_t first_byte = txn->rescue.header->patches_committed;
    size_t size = journal->cut_bytes - first_byte;
    AUTO_FREE uint8_t *bytes = reallocate(NULL, size, 1);
    rescue_read_patches(&txn->rescue, first_byte, bytes, size);
    if (scheduler_seek_bytes(txn->backing->device.scheduler) >= SQUEEZE_FROM_SEEK_BYTES)
        size = patches_squeeze(bytes, size);
    uint64_t count = divide_up(size, JOURNAL_BLOCK_BYTES);
    journal->open_position += count;
    journal->blocks = allocate_io_buffer(count * BLOCK_BYTES);
    journal->blocks_written = 0;
    for (uint64_t i = 0; i < count; i++) {
        struct metadata_block *block = &journal->blocks[i];
        *block = (struct metadata_block){.payload.journal = {
                                             .run = journal->run,
                                             .commit_start = journal->durable_position,
                                             .commit_bytes = size,
                                             .stream_end = journal->cut_bytes,
                                             .previous_start = journal->previous_start,
                                             .previous_volumes = journal->previous_volumes,
                                         }};
        uint64_t offset = i * JOURNAL_BLOCK_BYTES;
        memcpy(block->payload.journal.bytes, bytes + offset,
               min_u64(JOURNAL_BLOCK_BYTES, size - offset));
        block_seal(&txn->backing->superblock.secret, block, KIND_JOURNAL,
                   journal->durable_position + i);
    }
}

static void write_journal(struct txn *txn)
{
    txn->journal.request.result = 0;
    write_blocks(&txn->journal.request);
}

static void finish_data_flush(struct request *request)
{
    struct txn *txn = txn_of(request);
    if (!backing_check(txn->backing, request)) {
        end_commit(txn);
        return;
    }
    write_journal(txn);
}

static void flush_data(struct task *task)
{
    struct txn *txn = CONTAINER_OF(task, struct txn, journal.data_written);
    if (backing_has_failed(txn->backing))
        end_commit(txn);
    else
        flush_device(txn, finish_data_flush);
}

static void start_commit(struct task *task)
{
    struct txn *txn = CONTAINER_OF(task, struct txn, journal.start);
    struct journal *journal = &txn->journal;
    const struct rescue_header *rescued = txn->rescue.header;
    if (journal->committing)
        return;
    journal->wanted = false;
    if (backing_has_failed(txn->backing) || rescued->patches_sealed == journal->cut_bytes)
        return;

    timer_stop(txn->loop, &journal->deadline);
    journal->committing = true;
    journal->cut_bytes = rescued->patches_sealed;
    encode_commit(txn);
    journal->cut_blocks = rescued->blocks_staged;
    journal->cut_changes = txn->root ? txn->root->changes : 0;
    /* Recovery commits before it has read the root page, and knows nothing of what it commits. */
    journal->cut_volumes =
        txn->root ? (struct affected_volumes){journal->open_volumes, txn->root->last_volume_id}
                  : ALL_VOLUMES;
    journal->open_volumes = 0;
    list_splice(&journal->cut_waiters, &journal->open_waiters);
    if (journal->cut_blocks > rescued->blocks_flushed)
        staging_await(txn, journal->cut_blocks, &journal->data_written);
    else
        write_journal(txn);
}

uint64_t journal_open_position(const struct txn *txn)
{
    return txn->journal.open_position;
}

uint64_t journal_durable_position(const struct txn *txn)
{
    return txn->journal.durable_position;
}

uint64_t journal_durable_changes(const struct txn *txn)
{
    return txn->journal.durable_changes;
}

void journal_hurry(struct txn *txn)
{
    txn->journal.wanted = true;
    loop_defer_batch(txn->loop, &txn->journal.start);
}

static void meet_deadline(struct timer *timer)
{
    journal_hurry(CONTAINER_OF(timer, struct txn, journal.deadline));
}

void journal_init(struct txn *txn)
{
    struct journal *journal = &txn->journal;
    list_init(&journal->cut_waiters);
    list_init(&journal->open_waiters);
    journal->start.run = start_commit;
    journal->data_written.run = flush_data;
    journal->deadline.fire = meet_deadline;
}

void journal_destroy(struct txn *txn)
{
    task_cancel(&txn->journal.start);
    timer_stop(txn->loop, &txn->journal.deadline);
}

void journal_resume(struct txn *txn, uint64_t position)
{
    struct journal *journal = &txn->journal;
    journal->open_position = position;
    journal->durable_position = position;
    journal->previous_volumes = ALL_VOLUMES;
    journal->appended = txn->rescue.header->patches_sealed;
    journal->cut_bytes = txn->rescue.header->patches_committed;
    journal->cut_blocks = txn->rescue.header->blocks_staged;
}

uint64_t journal_head_bytes(const struct txn *txn)
{
    const struct journal *journal = &txn->journal;
    return journal->open_position * JOURNAL_BLOCK_BYTES + journal->appended - journal->cut_bytes;
}

bool journal_has_room(const struct txn *txn, uint64_t bytes)
{
    uint64_t uncommitted = txn->journal.appended - txn->rescue.header->patches_committed;
    uint64_t end = txn->backing->record.journal_tail + txn->backing->layout.journal_blocks;
    return uncommitted + bytes <= txn->rescue.patch_capacity &&
           journal_head_bytes(txn) + bytes <= end * JOURNAL_BLOCK_BYTES;
}

void journal_append(struct txn *txn, uint64_t header, const void *words, size_t size)
{
    struct rescue_rings *rescue = &txn->rescue;
    uint64_t offset = txn->journal.appended;
    uint64_t start = offset % rescue->patch_capacity;
    assert(journal_has_room(txn, sizeof(header) + size));
    txn->journal.appended += sizeof(header) + size;
    if (start + sizeof(header) + size > rescue->patch_capacity) {
        rescue_write_patches(rescue, offset, &header, sizeof(header));
        rescue_write_patches(rescue, offset + sizeof(header), words, size);
        return;
    }
    memcpy(rescue->patches + start, &header, sizeof(header));
    memcpy(rescue->patches + start + sizeof(header), words, size);
}

uint64_t volume_bit(uint64_t id)
{
    return UINT64_C(1) << (id % 64);
}

void journal_note_volume(struct txn *txn, uint64_t id)
{
    txn->journal.open_volumes |= volume_bit(id);
}

void journal_note_all_volumes(struct txn *txn)
{
    txn->journal.open_volumes = ALL_VOLUMES.mask;
}

bool volume_is_affected(struct affected_volumes volumes, uint64_t id)
{
    return volumes.mask & volume_bit(id) || (volumes.mask && id > volumes.last_id);
}

void journal_seal(struct txn *txn)
{
    struct journal *journal = &txn->journal;
    if (txn->rescue.header->patches_sealed == journal->appended)
        return;
    rescue_publish(&txn->rescue.header->patches_sealed, journal->appended);
    uint64_t room = min_u64(txn->rescue.patch_capacity,
                            txn->backing->layout.journal_blocks * JOURNAL_BLOCK_BYTES);
    if (journal->appended - journal->cut_bytes >= room / 4)
        journal_hurry(txn);
    else if (!timer_is_running(&journal->deadline))
        timer_start(txn->loop, &journal->deadline, COMMIT_INTERVAL);
}

void journal_commit(struct txn *txn, struct task *task)
{
    struct journal *journal = &txn->journal;
    if (!backing_has_failed(txn->backing) &&
        txn->rescue.header->patches_sealed > journal->cut_bytes) {
        list_append(&journal->open_waiters, &task->link);
        journal_hurry(txn);
    } else if (!backing_has_failed(txn->backing) && journal->committing) {
        list_append(&journal->cut_waiters, &task->link);
    } else {
        loop_defer(txn->loop, task);
    }
}

struct awaited_commit {
    struct task task;
    bool finished;
};

static void note_committed(struct task *task)
{
    CONTAINER_OF(task, struct awaited_commit, task)->finished = true;
}

int journal_commit_now(struct txn *txn, struct error *error)
{
    struct awaited_commit awaited = {.task.run = note_committed};
    journal_commit(txn, &awaited.task);
    loop_run_until(txn->loop, &awaited.finished);
    return backing_has_failed(txn->backing) ? FAIL(error, -EIO, "%s", txn->backing->failure.message)
                                            : 0;
}

void journal_abandon(struct txn *txn)
{
    loop_wake_all(txn->loop, &txn->journal.open_waiters);
}
