#include "tapdisk/store/txn/metadata_op.h"

#include "tapdisk/store/txn/txn_state.h"

#include <errno.h>

/* The largest update copies a node and changes the count of each of its children. */
#define UPDATE_PATCH_BYTES (16 * KIB)
#define UPDATES_PER_RUN 1024

void metadata_ops_init(struct txn *txn)
{
    list_init(&txn->ops.room_waiters);
    list_init(&txn->ops.wide_waiters);
}

static void end_turn(struct metadata_op *op)
{
    if (op->holds_turn)
        scheduler_finish(op->txn->backing->device.scheduler, &op->turn);
    op->holds_turn = false;
}

static void run_op(struct task *task)
{
    struct metadata_op *op = CONTAINER_OF(task, struct metadata_op, task);
    struct txn *txn = op->txn;
    struct metadata_ops *ops = &txn->ops;
    assert(!ops->current);
    ops->current = op;
    ops->updates = 0;
    ops->wide_claimed = false;
    int result = is_withdrawn(op->turn.withdrawn) ? -ECANCELED : op->run(op);
    ops->current = NULL;
    assert((result == OP_BLOCKED) == list_is_linked(&task->link));

    if (ops->wide_holder == op && (result != OP_BLOCKED || !ops->wide_claimed)) {
        ops->wide_holder = NULL;
        loop_wake_all(txn->loop, &ops->wide_waiters);
    }
    patches_emit_pending(txn);
    journal_seal(txn);
    pager_trim(txn);
    checkpoint_consider(txn);
    if (result != OP_BLOCKED) {
        end_turn(op);
        op->done(op, result);
    }
}

void op_start(struct txn *txn, struct metadata_op *op, int (*run)(struct metadata_op *op),
              void (*done)(struct metadata_op *op, int result))
{
    *op = (struct metadata_op){.run = run, .done = done, .txn = txn, .task.run = run_op};
    if (txn->ops.current)
        loop_defer(txn->loop, &op->task);
    else
        run_op(&op->task);
}

static void take_turn(struct turn *turn)
{
    struct metadata_op *op = CONTAINER_OF(turn, struct metadata_op, turn);
    op->holds_turn = true;
    run_op(&op->task);
}

void op_start_in_turn(struct txn *txn, struct metadata_op *op, struct turn turn,
                      int (*run)(struct metadata_op *op),
                      void (*done)(struct metadata_op *op, int result))
{
    *op = (struct metadata_op){
        .run = run, .done = done, .txn = txn, .task.run = run_op, .turn = turn};
    op->turn.granted = take_turn;
    scheduler_wait(txn->backing->device.scheduler, &op->turn);
}

struct awaited_op {
    struct metadata_op op;
    int (*run)(void *context);
    void *context;
    int result;
    bool finished;
};

static int run_awaited(struct metadata_op *op)
{
    struct awaited_op *awaited = CONTAINER_OF(op, struct awaited_op, op);
    return awaited->run(awaited->context);
}

static void finish_awaited(struct metadata_op *op, int result)
{
    struct awaited_op *awaited = CONTAINER_OF(op, struct awaited_op, op);
    awaited->result = result;
    awaited->finished = true;
}

int op_run_now(struct txn *txn, int (*run)(void *context), void *context)
{
    struct awaited_op awaited = {.run = run, .context = context};
    op_start(txn, &awaited.op, run_awaited, finish_awaited);
    loop_run_until(txn->loop, &awaited.finished);
    return awaited.result;
}

int op_wait(struct txn *txn, struct list *waiters)
{
    list_append(waiters, &txn->ops.current->task.link);
    return OP_BLOCKED;
}

int op_wait_out_of_turn(struct txn *txn, struct list *waiters)
{
    end_turn(txn->ops.current);
    return op_wait(txn, waiters);
}

int op_wait_for_room(struct txn *txn)
{
    return backing_has_failed(txn->backing) ? -EIO : op_wait(txn, &txn->ops.room_waiters);
}

int op_wait_for_space(struct txn *txn)
{
    end_turn(txn->ops.current);
    return op_wait_for_room(txn);
}

void op_wake_blocked(struct txn *txn)
{
    loop_wake_all(txn->loop, &txn->ops.room_waiters);
}

int op_pace(struct txn *txn)
{
    if (++txn->ops.updates <= UPDATES_PER_RUN)
        return 0;
    loop_defer_batch(txn->loop, &txn->ops.current->task);
    return OP_BLOCKED;
}

int op_admit(struct txn *txn)
{
    if (backing_has_failed(txn->backing))
        return -EIO;
    if (!journal_has_room(txn, txn->pager.pending_bytes + UPDATE_PATCH_BYTES)) {
        journal_hurry(txn);
        return op_wait_for_room(txn);
    }
    if (!checkpoint_pace_admits(txn))
        return op_wait_for_room(txn);
    return op_pace(txn);
}

int op_claim_wide(struct txn *txn)
{
    struct metadata_ops *ops = &txn->ops;
    if (ops->wide_holder && ops->wide_holder != ops->current)
        return op_wait(txn, &ops->wide_waiters);
    ops->wide_holder = ops->current;
    ops->wide_claimed = true;
    return 0;
}
