/* A pool grows by a checkpoint record that counts more segments. They are set up as they fill. */
#include "common/memory.h"
#include "common/units.h"
#include "tapdisk/store/pool_state.h"

#include <errno.h>
#include <stdlib.h>

struct growth {
    struct pool *pool;
    struct pool_call *call;
    uint64_t segment_count; /* that it waits for */
    struct task task;
};

static void check_growth(struct task *task)
{
    struct growth *growth = CONTAINER_OF(task, struct growth, task);
    struct backing *backing = &growth->pool->backing;
    struct pool_call *call = growth->call;
    if (backing_has_failed(backing))
        call->result = backing_refuse(backing, &call->error);
    else if (backing->layout.segment_count < growth->segment_count &&
             checkpoint_await(growth->pool->txn, task))
        return;
    free(growth);
    pool_call_finish(backing->loop, call);
}

void pool_grow(struct pool *pool, struct pool_call *call)
{
    struct backing *backing = &pool->backing;
    uint64_t size = backing->device.stage->size;
    uint64_t segments = layout_segments_within(&backing->layout, size);
    backing->scheduled->size = size;
    int called_off = mover_call_off_shrink(pool->mover);
    call->result = 0;
    if (called_off < 0)
        call->result = FAIL(&call->error, called_off, "a shrink is about to end; try again");
    else if (!checkpoint_grow(pool->txn, segments) && !called_off)
        call->result = FAIL(&call->error, -ENOSPC,
                            "%s has %s, and the pool fills it already; enlarge the device first",
                            backing->device.name, format_size(size).text);
    struct growth *growth = NEW(struct growth);
    *growth = (struct growth){pool, call, called_off < 0 ? 0 : segments, {.run = check_growth}};
    loop_defer(backing->loop, &growth->task);
}
