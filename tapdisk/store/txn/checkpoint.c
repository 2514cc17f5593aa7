#include "tapdisk/store/txn/checkpoint.h"

#include "tapdisk/store/io/superblock.h"
#include "tapdisk/store/txn/page_fetch.h"
#include "tapdisk/store/txn/txn_state.h"

/* About ten seconds of a hard disk's time. */
#define STOP_BUDGET (1536 * MIB)

static struct txn *txn_of(struct request *request)
{
    return CONTAINER_OF(request, struct txn, checkpointer.request);
}

static void submit(struct txn *txn, enum request_kind kind, uint64_t address, uint64_t count,
                   void (*done)(struct request *request))
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    checkpointer->request =
        block_request(kind, address, count, count ? checkpointer->batch.blocks : NULL, done);
    backing_submit(txn->backing, &checkpointer->request);
}

static void end_checkpoint(struct txn *txn)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    checkpointer->drain_budget -= min_u64(checkpointer->drain_budget, checkpointer->batch.cost);
    checkpoint_batch_free(txn);
    checkpointer->state = CHECKPOINT_IDLE;
    reuse_pin_drop(txn, &checkpointer->pin);
    loop_wake_all(txn->loop, &checkpointer->waiters);
    checkpoint_consider(txn);
    op_wake_blocked(txn);
}

static bool goes_on(struct request *request)
{
    if (backing_check(txn_of(request)->backing, request))
        return true;
    end_checkpoint(txn_of(request));
    return false;
}

static void adopt_record(struct request *request)
{
    struct txn *txn = txn_of(request);
    struct backing *backing = txn->backing;
    if (!goes_on(request))
        return;
    bool is_resized = backing->record.segment_count != txn->checkpointer.record.segment_count;
    uint64_t old_tail = backing->record.journal_tail;
    backing->record = txn->checkpointer.record;
    checkpoint_pace_note_tail(txn, old_tail);
    if (is_resized) {
        backing->layout.segment_count = backing->record.segment_count;
        pager_forget_from(txn, layout_device_bytes(&backing->layout) / BLOCK_BYTES);
        if (txn->listener.grown)
            txn->listener.grown(txn->listener.context);
    }
    end_checkpoint(txn);
}

static void flush_records(struct request *request)
{
    if (goes_on(request))
        submit(txn_of(request), REQUEST_FLUSH, 0, 0, adopt_record);
}

static void write_spare_record(struct request *request)
{
    if (goes_on(request))
        submit(txn_of(request), REQUEST_WRITE, SPARE_CHECKPOINT_ADDRESS, 1, flush_records);
}

/* A power cut may undo a drop that came after this checkpoint's commit. */
static uint64_t next_tail(const struct txn *txn)
{
    const struct pager *pager = &txn->pager;
    uint64_t tail = min_u64(txn->journal.durable_position, pager->dropped_since);
    if (list_is_empty(&pager->dirty))
        return tail;
    return min_u64(tail, CONTAINER_OF(pager->dirty.next, struct dirt, link)->since);
}

/* More segments may be used once they are recorded. Fewer must be, as soon as they may be. */
static void record_size(struct txn *txn, struct checkpoint_record *record)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    struct layout *layout = &txn->backing->layout;
    if (txn->root->opened_segments > checkpointer->segment_count)
        checkpointer->segment_count = record->segment_count;
    if (checkpointer->segment_count > record->segment_count ||
        record->journal_tail >= checkpointer->shrinks_from)
        record->segment_count = checkpointer->segment_count;
    layout->segment_count = min_u64(layout->segment_count, record->segment_count);
}

static void write_record(struct request *request)
{
    struct txn *txn = txn_of(request);
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    struct checkpoint_record *record = &txn->checkpointer.record;
    if (!goes_on(request))
        return;
    *record = txn->backing->record;
    record->number++;
    for (uint64_t i = 0; i < batch->count; i++) {
        uint64_t copy = batch->addresses[i] - txn->backing->layout.root_address;
        if (copy < ROOT_COPIES)
            record->root_checkpoints[copy] = record->number;
    }
    checkpoint_batch_release(txn);
    record->journal_tail = next_tail(txn);
    record->journal_head = txn->journal.durable_position;
    record_size(txn, record);
    checkpoint_encode(txn->backing, record, batch->blocks);
    submit(txn, REQUEST_WRITE, CHECKPOINT_ADDRESS, 1, write_spare_record);
}

void checkpoint_note_written_home(struct txn *txn)
{
    txn->checkpointer.state = CHECKPOINT_RECORDING;
    if (backing_has_failed(txn->backing))
        end_checkpoint(txn);
    else
        submit(txn, REQUEST_FLUSH, 0, 0, write_record);
}

static void start_writing_home(struct request *request)
{
    struct txn *txn = txn_of(request);
    if (!goes_on(request))
        return;
    txn->checkpointer.state = CHECKPOINT_WRITING_HOME;
    home_writes_start(txn);
}

static void flush_doublewrite(struct request *request)
{
    if (goes_on(request))
        submit(txn_of(request), REQUEST_FLUSH, 0, 0, start_writing_home);
}

static void write_doublewrite(struct task *task)
{
    struct txn *txn = CONTAINER_OF(task, struct txn, checkpointer.committed);
    if (backing_has_failed(txn->backing) || txn->checkpointer.batch.count == 0)
        checkpoint_note_written_home(txn);
    else
        submit(txn, REQUEST_WRITE, txn->backing->layout.doublewrite_address,
               txn->checkpointer.batch.count, flush_doublewrite);
}

static bool is_resizing(const struct txn *txn)
{
    return txn->checkpointer.segment_count != txn->backing->record.segment_count;
}

/* The record will give up the patches of the batch, and of the pages that were dropped until now.
 */
static bool needs_commit(const struct txn *txn)
{
    const struct checkpoint_batch *batch = &txn->checkpointer.batch;
    return batch->count == 0 || is_resizing(txn) ||
           max_u64(batch->changed_until, txn->pager.dropped_until) >= txn->journal.durable_position;
}

void checkpoint_note_gathered(struct txn *txn, int result)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    if (result < 0 || backing_has_failed(txn->backing)) {
        end_checkpoint(txn);
        return;
    }
    checkpointer->state = CHECKPOINT_PROTECTING;
    rescue_publish(&txn->rescue.header->last_checkpoint, txn->backing->record.number + 1);
    checkpoint_batch_copy(txn);
    checkpoint_pace_note_batch(txn);
    /* A node that is freed from now on must not become data while it may still be sent home. */
    reuse_pin_take(txn, &checkpointer->pin);
    txn->pager.dropped_since = UINT64_MAX;
    if (needs_commit(txn))
        journal_commit(txn, &checkpointer->committed);
    else
        loop_defer(txn->loop, &checkpointer->committed);
}

static bool is_due(const struct txn *txn)
{
    const struct checkpointer *checkpointer = &txn->checkpointer;
    if (checkpointer->goal == GOAL_KEEP_UP)
        return checkpoint_pace_is_due(txn) || is_resizing(txn);
    return checkpointer->goal == GOAL_DRAIN && checkpointer->drain_budget > 0 &&
           (txn->pager.dirty_count > 0 || is_resizing(txn) ||
            txn->backing->record.journal_tail < txn->journal.open_position);
}

bool checkpoint_is_urgent(const struct txn *txn)
{
    return txn->checkpointer.goal == GOAL_DRAIN || !list_is_empty(&txn->ops.room_waiters);
}

void checkpoint_consider(struct txn *txn)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    if (checkpointer->state == CHECKPOINT_IDLE) {
        checkpoint_pace_prepare(txn);
        if (!is_due(txn) || backing_has_failed(txn->backing))
            return;
        checkpointer->state = CHECKPOINT_GATHERING;
        checkpoint_batch_gather(txn);
    } else if (checkpointer->state == CHECKPOINT_GATHERING && checkpoint_is_urgent(txn)) {
        page_fetch_hurry(&checkpointer->batch.fetch);
    } else if (checkpointer->state == CHECKPOINT_WRITING_HOME && checkpoint_is_urgent(txn)) {
        home_writes_hurry(txn);
    }
}

void checkpoint_init(struct txn *txn)
{
    list_init(&txn->checkpointer.waiters);
    txn->checkpointer.committed.run = write_doublewrite;
    checkpoint_pace_stop(txn);
}

static void pursue(struct txn *txn, enum checkpoint_goal goal)
{
    if (txn->checkpointer.goal == GOAL_NONE) {
        txn->checkpointer.segment_count = txn->backing->record.segment_count;
        checkpoint_pace_start(txn);
    }
    txn->checkpointer.goal = goal;
    checkpoint_consider(txn);
}

void checkpoint_enable(struct txn *txn)
{
    pursue(txn, GOAL_KEEP_UP);
}

void checkpoint_disable(struct txn *txn)
{
    txn->checkpointer.goal = GOAL_NONE;
    checkpoint_pace_stop(txn);
}

uint64_t checkpoint_next_number(const struct txn *txn)
{
    return txn->backing->record.number + (txn->checkpointer.state > CHECKPOINT_GATHERING ? 2 : 1);
}

bool checkpoint_await(struct txn *txn, struct task *task)
{
    if (txn->checkpointer.state == CHECKPOINT_IDLE)
        return false;
    list_append(&txn->checkpointer.waiters, &task->link);
    return true;
}

bool checkpoint_grow(struct txn *txn, uint64_t segment_count)
{
    if (segment_count <= txn->checkpointer.segment_count)
        return false;
    txn->checkpointer.segment_count = segment_count;
    checkpoint_consider(txn);
    return true;
}

bool checkpoint_shrink(struct txn *txn, uint64_t segment_count)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    if (segment_count >= checkpointer->segment_count || segment_count == 0)
        return false;
    bool has_uncut = txn->journal.appended + txn->pager.pending_bytes > txn->journal.cut_bytes;
    checkpointer->segment_count = segment_count;
    checkpointer->shrinks_from = txn->journal.open_position + has_uncut;
    checkpoint_consider(txn);
    return true;
}

static void drain(struct txn *txn, uint64_t budget)
{
    txn->checkpointer.drain_budget = budget;
    pursue(txn, GOAL_DRAIN);
    while (txn->checkpointer.state != CHECKPOINT_IDLE)
        loop_turn(txn->loop);
}

int checkpoint_drain(struct txn *txn, struct error *error)
{
    drain(txn, UINT64_MAX);
    txn->checkpointer.goal = GOAL_KEEP_UP;
    return journal_commit_now(txn, error);
}

int checkpoint_stop(struct txn *txn, struct error *error)
{
    drain(txn, txn->backing->purpose == PURPOSE_SERVE ? STOP_BUDGET : UINT64_MAX);
    checkpoint_disable(txn);
    return journal_commit_now(txn, error);
}
