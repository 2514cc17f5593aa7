#include "tapdisk/store/mover/shrink.h"

#include "common/units.h"
#include "tapdisk/store/space/damage.h"

#include <errno.h>

/* With a segment to spare, or guests' writes would fail from the start. */
static uint64_t least_device_bytes(const struct work *work)
{
    const struct root_page *root = txn_root(work->txn);
    uint64_t blocks = root->data_blocks + root->page_blocks + SEGMENT_BLOCKS;
    struct layout layout = work->backing->layout;
    layout.segment_count = blocks / SEGMENT_BLOCKS;
    while (space_capacity_of(layout.segment_count) < blocks)
        layout.segment_count++;
    return round_up(max_u64(layout_device_bytes(&layout), POOL_MIN_BYTES), MIB);
}

int shrink_check(const struct work *work, uint64_t device_bytes, struct error *error)
{
    uint64_t least = least_device_bytes(work);
    if (device_bytes >= least)
        return 0;
    return FAIL(error, -ENOSPC, "what it holds does not fit into %s, but needs %luMiB; %s",
                format_size(device_bytes).text, (unsigned long)(least / MIB),
                catalog_deleting_bytes(work->catalog) > 0
                    ? "deleted volumes are still being freed, so try again later"
                    : "delete volumes or run fstrim in the guests, or choose a larger size");
}

static int cut_off_end(void *part)
{
    struct shrink *shrink = part;
    struct work *work = shrink->work;
    struct layout smaller = work->backing->layout;
    int result = op_admit(work->txn);
    if (result)
        return result;
    if (reuse_position(work->txn) <= shrink->position)
        return reuse_wait(work->txn);
    if (space_is_discarding_past_end(work->space))
        return op_wait_for_space(work->txn);
    smaller.segment_count = space_segments(work->space);
    if (txn_root(work->txn)->opened_segments > smaller.segment_count)
        ROOT_SET(work->txn, opened_segments, smaller.segment_count);
    uint64_t end = layout_device_bytes(&smaller) / BLOCK_BYTES;
    const struct damage_record *damage = &txn_root(work->txn)->damage;
    for (uint64_t i = 0; i < min_u64(damage->listed, LISTED_DAMAGE); i++)
        if (damage->blocks[i].address >= end)
            damage_forget(work->space, damage->blocks[i].address, 1);
    shrink->state = SHRINK_AWAITING_CHECKPOINT;
    return STEP_MORE;
}

static void end_wait(struct task *task)
{
    work_end_step(CONTAINER_OF(task, struct shrink, checkpointed)->work, STEP_MORE);
}

void shrink_step(struct shrink *shrink, struct work *work)
{
    shrink->work = work;
    if (shrink->state == SHRINK_EMPTYING) {
        shrink->state = SHRINK_AWAITING_READS;
        shrink->position = journal_open_position(work->txn);
    }
    if (shrink->state == SHRINK_AWAITING_READS) {
        work_run(work, cut_off_end, shrink);
        return;
    }
    uint64_t segments = space_segments(work->space);
    checkpoint_shrink(work->txn, segments);
    shrink->checkpointed.run = end_wait;
    if (work->backing->record.segment_count == segments)
        work_end_step(work, 0);
    else if (!checkpoint_await(work->txn, &shrink->checkpointed))
        work_end_step(work, -EAGAIN);
}
