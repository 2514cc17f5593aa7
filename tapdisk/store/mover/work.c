#include "tapdisk/store/mover/work.h"

#include "common/memory.h"

#include <errno.h>
#include <stdlib.h>

/* On a hard disk, about 55 ms. A guest that arrives must wait for that. */
#define SPAN_BLOCKS 2048

/* Beside guests, even these few may each cost a seek. */
#define LEAVES_AHEAD_BESIDE_GUESTS 512

void work_destroy(struct work *work)
{
    moves_destroy(&work->moves);
    free(work->fetch.addresses);
    work->fetch = (struct page_fetch){0};
    work->fetch_capacity = 0;
}

void work_end_step(struct work *work, int result)
{
    work->stepped(work, backing_has_failed(work->backing) ? -EIO : result);
}

static int run_part(struct metadata_op *op)
{
    struct work *work = CONTAINER_OF(op, struct work, op);
    return work->run(work->part);
}

static void finish_op(struct metadata_op *op, int result)
{
    work_end_step(CONTAINER_OF(op, struct work, op), result);
}

void work_run(struct work *work, int (*run)(void *part), void *part)
{
    work->run = run;
    work->part = part;
    op_start(work->txn, &work->op, run_part, finish_op);
}

static void finish_commit(struct task *task)
{
    work_end_step(CONTAINER_OF(task, struct work, task), 0);
}

void work_commit(struct work *work)
{
    work->task.run = finish_commit;
    journal_commit(work->txn, &work->task);
}

/* Whatever a failed flush has lost, no later one would say so. */
static void finish_flush(struct request *request)
{
    struct work *work = CONTAINER_OF(request, struct work, request);
    backing_check(work->backing, request);
    work_end_step(work, 0);
}

void work_flush(struct work *work)
{
    work->request = block_request(REQUEST_FLUSH, 0, 0, NULL, finish_flush);
    backing_submit(work->backing, &work->request);
}

bool work_want_page(struct work *work, uint64_t address)
{
    struct page_fetch *fetch = &work->fetch;
    if (fetch->count == 0) {
        work->fetch_capacity = pager_fetch_limit(work->txn);
        fetch->addresses = reallocate(fetch->addresses, work->fetch_capacity, sizeof(uint64_t));
    }
    if (pager_peek(work->txn, address) ||
        (fetch->count > 0 && fetch->addresses[fetch->count - 1] == address))
        return true;
    if (fetch->count == work->fetch_capacity)
        return false;
    fetch->addresses[fetch->count++] = address;
    return true;
}

static void finish_fetch(struct page_fetch *fetch)
{
    fetch->count = 0;
    work_end_step(CONTAINER_OF(fetch, struct work, fetch), STEP_MORE);
}

void work_fetch(struct work *work)
{
    work->fetch.done = finish_fetch;
    if (work->fetch.count > 0)
        pager_fetch(work->txn, &work->fetch);
    else
        finish_fetch(&work->fetch);
}

void work_walk(struct work *work, struct map_walk *walk)
{
    walk->leaves_ahead = job_gives_way(&work->job) ? LEAVES_AHEAD_BESIDE_GUESTS : 0;
    map_walk_step(walk);
}

void work_end_walk_step(struct work *work, const struct map_walk *walk, int result)
{
    work_end_step(work, result || walk->is_done ? result : STEP_MORE);
}

double work_walked(const struct work *work, const struct map_walk *walk)
{
    uint64_t total =
        (catalog_logical_bytes(work->catalog) + catalog_deleting_bytes(work->catalog)) /
        BLOCK_BYTES;
    return (double)min_u64(walk->passed_blocks, total) / (double)(total + 1);
}

uint32_t work_span_blocks(const struct work *work)
{
    return (uint32_t)min_u64(SPAN_BLOCKS, max_u64(work->slice_blocks / 4, 1));
}

uint64_t work_seek_blocks(const struct work *work)
{
    return max_u64(scheduler_seek_bytes(work->backing->device.scheduler) / BLOCK_BYTES, 1);
}
