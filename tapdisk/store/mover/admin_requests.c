/* What the admin asks of the mover. The root page records it, so that it outlasts a restart. */
#include "common/units.h"
#include "tapdisk/store/mover/disorder.h"
#include "tapdisk/store/mover/mover_state.h"

#include <errno.h>

/* An admin who has stopped a defrag does not want the next to start at once. */
#define PAUSE_AFTER_STOP (4 * (3600 * SECOND))

static void answer(struct mover *mover, struct list *calls)
{
    struct backing *backing = mover->work.backing;
    for (struct list *link; (link = list_pop(calls));) {
        struct pool_call *call = CONTAINER_OF(link, struct pool_call, delivery.link);
        if (call->result == 0 && backing_has_failed(backing))
            call->result = backing_refuse(backing, &call->error);
        pool_call_finish(backing->loop, call);
    }
}

static int update_record(struct metadata_op *op)
{
    struct mover *mover = CONTAINER_OF(op, struct mover, requests.op);
    struct admin_requests *requests = &mover->requests;
    struct work *work = &mover->work;
    int result = disorder_record_breaks(work);
    if (!result)
        result = op_admit(work->txn);
    if (result == OP_BLOCKED)
        return result;
    if (!result && work_record(work)->is_asked_to_defrag != requests->defrags)
        RECORD_SET(work, is_asked_to_defrag, requests->defrags);
    if (!result && work_record(work)->shrinks_to != requests->shrinks_to)
        RECORD_SET(work, shrinks_to, requests->shrinks_to);
    requests->is_outdated = false;
    list_splice(&requests->committing_calls, &requests->finished_calls);
    return result;
}

static void finish_recording(struct task *task)
{
    struct mover *mover = CONTAINER_OF(task, struct mover, requests.committed);
    mover->requests.is_recording = false;
    answer(mover, &mover->requests.committing_calls);
    if (mover->requests.is_outdated)
        admin_requests_record(mover);
}

static void commit_record(struct metadata_op *op, int result)
{
    (void)result; /* only the pool's failure, which the calls are told of */
    struct admin_requests *requests = CONTAINER_OF(op, struct admin_requests, op);
    if (list_is_empty(&requests->committing_calls))
        loop_defer(CONTAINER_OF(requests, struct mover, requests)->jobs->loop,
                   &requests->committed);
    else
        journal_commit(op->txn, &requests->committed);
}

void admin_requests_record(struct mover *mover)
{
    struct admin_requests *requests = &mover->requests;
    requests->is_outdated = true;
    if (requests->is_recording)
        return;
    requests->is_recording = true;
    op_start(mover->work.txn, &requests->op, update_record, commit_record);
}

void admin_requests_init(struct mover *mover)
{
    struct admin_requests *requests = &mover->requests;
    list_init(&requests->defrag_calls);
    list_init(&requests->shrink_calls);
    list_init(&requests->finished_calls);
    list_init(&requests->committing_calls);
    requests->committed.run = finish_recording;
}

static void set_results(struct list *calls, int result, const char *cause)
{
    LIST_EACH (link, calls) {
        struct pool_call *call = CONTAINER_OF(link, struct pool_call, delivery.link);
        call->result = result < 0 ? FAIL(&call->error, result, "%s", cause) : 0;
    }
}

static void end_calls(struct mover *mover, struct list *calls, int result, const char *cause)
{
    set_results(calls, result, cause);
    list_splice(&mover->requests.finished_calls, calls);
    admin_requests_record(mover);
    mover_attend(mover);
}

void admin_requests_end_defrag(struct mover *mover, int result, const char *cause)
{
    if (!mover->requests.defrags)
        return;
    if (result < 0 && result != -ECANCELED)
        log_warning("pool %s: the defrag has been given up: %s", mover->work.backing->pool_name,
                    cause);
    mover->requests.defrags = false;
    end_calls(mover, &mover->requests.defrag_calls, result, cause);
}

void admin_requests_end_shrink(struct mover *mover, int result, const char *cause)
{
    const struct backing *backing = mover->work.backing;
    if (!mover->requests.shrinks_to)
        return;
    if (result < 0)
        log_warning("pool %s keeps its size: %s", backing->pool_name, cause);
    else
        log_info("pool %s has shrunk, and needs only the first %s of %s", backing->pool_name,
                 format_size(layout_device_bytes(&backing->layout)).text, backing->device.name);
    mover->requests.shrinks_to = 0;
    mover_set_end(mover, NO_SPACE_END);
    end_calls(mover, &mover->requests.shrink_calls, result, cause);
}

static void begin_waiting(struct mover *mover, struct list *calls, struct pool_call *call)
{
    call->delivery = (struct task){0};
    list_append(calls, &call->delivery.link);
    mover->failed_until = 0;
    admin_requests_record(mover);
    mover_attend(mover);
}

void mover_defrag(struct mover *mover, struct pool_call *call)
{
    struct backing *backing = mover->work.backing;
    if (backing_has_failed(backing)) {
        call->result = backing_refuse(backing, &call->error);
        pool_call_finish(backing->loop, call);
        return;
    }
    mover->requests.defrags = true;
    begin_waiting(mover, &mover->requests.defrag_calls, call);
}

void mover_stop_defrag(struct mover *mover)
{
    if (mover->requests.defrags)
        mover->times.rested_at = loop_now(mover->jobs->loop) + PAUSE_AFTER_STOP;
    admin_requests_end_defrag(mover, -ECANCELED, "the defrag was stopped");
}

int mover_call_off_shrink(struct mover *mover)
{
    if (!mover->requests.shrinks_to)
        return 0;
    if (mover->state == MOVER_SHRINKING)
        return -EBUSY;
    admin_requests_end_shrink(mover, -ECANCELED, "the shrink was called off");
    return 1;
}

void mover_shrink(struct mover *mover, uint64_t device_bytes, struct pool_call *call)
{
    struct backing *backing = mover->work.backing;
    struct admin_requests *requests = &mover->requests;
    uint64_t segments = layout_segments_within(&backing->layout, device_bytes);
    bool is_small_enough = segments >= backing->record.segment_count;
    bool is_new = (!requests->shrinks_to || segments != requests->shrinks_to) && !is_small_enough;
    call->result = 0;
    if (backing_has_failed(backing))
        call->result = backing_refuse(backing, &call->error);
    else if (is_new)
        call->result = shrink_check(&mover->work, device_bytes, &call->error);
    if (call->result == 0 && is_new && mover_call_off_shrink(mover) < 0)
        call->result = FAIL(&call->error, -EBUSY, "another shrink is about to end; try again");
    if (call->result < 0 || is_small_enough) {
        pool_call_finish(backing->loop, call);
        return;
    }
    if (is_new) {
        requests->shrinks_to = segments;
        mover->shrink = (struct shrink){0};
        mover_set_end(mover, segments);
    }
    begin_waiting(mover, &requests->shrink_calls, call);
}

void admin_requests_fail_calls(struct mover *mover, int result, const char *cause)
{
    struct list calls;
    list_init(&calls);
    list_splice(&calls, &mover->requests.defrag_calls);
    list_splice(&calls, &mover->requests.shrink_calls);
    set_results(&calls, result, cause);
    answer(mover, &calls);
}

void mover_cancel_calls(struct mover *mover)
{
    admin_requests_fail_calls(mover, -ECANCELED,
                              "the pool is closing; the work goes on when it opens again");
}
