#include "tapdisk/store/mover/copier.h"

#include "common/memory.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

void copier_begin(struct copier *copier, struct work *work, enum allocation purpose,
                  uint64_t *group_ends, size_t group_count)
{
    size_t most = min_u64(work->slice_blocks, work->moves.count) + 1;
    *copier = (struct copier){
        .work = work,
        .purpose = purpose,
        .group_ends = group_ends,
        .group_count = group_count,
        .slice = allocate_zeroed(most, sizeof(struct sliced_move)),
        .wanted = allocate_zeroed(most, sizeof(struct wanted_block)),
        .data = allocate_io_buffer(most * BLOCK_BYTES),
    };
}

void copier_destroy(struct copier *copier)
{
    assert(copier->state != COPIER_PAUSED);
    free(copier->group_ends);
    free(copier->slice);
    free(copier->wanted);
    free(copier->data);
    *copier = (struct copier){0};
}

static int enter(struct copier *copier, enum copier_state state)
{
    copier->state = state;
    copier->next = 0;
    return STEP_MORE;
}

static int choose_slice(struct copier *copier)
{
    const struct moves *moves = &copier->work->moves;
    if (copier->group == copier->group_count)
        return 0;
    uint64_t first = copier->group ? copier->group_ends[copier->group - 1] : 0;
    uint64_t length = copier->group_ends[copier->group] - first;
    copier->count = 0;
    for (; copier->next_move < moves->count && copier->count < copier->work->slice_blocks;
         copier->next_move++)
        if (moves->list[copier->next_move].from - first < length)
            copier->slice[copier->count++] =
                (struct sliced_move){.move = &moves->list[copier->next_move]};
    if (copier->next_move == moves->count) {
        copier->group++;
        copier->next_move = 0;
    }
    return enter(copier, copier->count > 0 ? COPIER_PLACING : COPIER_CHOOSING);
}

/* If the room runs out, what has got a place is the last slice. */
static int place_slice(void *part)
{
    struct copier *copier = part;
    while (copier->next < copier->count) {
        struct block_run run;
        int result = copier->is_cut_short ? -ECANCELED
                                          : allocator_next_run(copier->work->space, copier->purpose,
                                                               copier->count - copier->next, &run);
        /* A round that copies nothing would be followed by the same round. */
        if (result == OP_BLOCKED || (result == -ENOSPC && copier->done_blocks + copier->next == 0))
            return result;
        if (result) {
            copier->count = copier->next;
            copier->group = copier->group_count;
            break;
        }
        for (uint32_t i = 0; i < run.count; i++)
            copier->slice[copier->next++].to = run.address + i;
    }
    return enter(copier, copier->count > 0 ? COPIER_READING : COPIER_CHOOSING);
}

static void pause_read(struct scattered_read *read)
{
    struct copier *copier = CONTAINER_OF(read, struct copier, read);
    copier->state = COPIER_PAUSED;
    copier->work->stepped(copier->work, STEP_MORE); /* even a failure must wait for the read */
}

static void note_bad_block(struct scattered_read *read, const struct wanted_block *block, int cause)
{
    struct copier *copier = CONTAINER_OF(read, struct copier, read);
    copier->slice[block->place].failure = cause;
}

static void finish_read(struct scattered_read *read, int result)
{
    struct copier *copier = CONTAINER_OF(read, struct copier, read);
    for (uint32_t i = 0; i < copier->count; i++)
        if (copier->slice[i].failure)
            memset(copier->data + (size_t)i * BLOCK_BYTES, 0, BLOCK_BYTES);
    work_end_step(copier->work, enter(copier, result ? COPIER_CHOOSING : COPIER_WRITING));
}

static void read_slice(struct copier *copier)
{
    for (uint32_t i = 0; i < copier->count; i++) {
        const struct block_move *move = copier->slice[i].move;
        copier->wanted[i] = (struct wanted_block){move->from, move->checksum, i};
    }
    copier->read = (struct scattered_read){
        .backing = copier->work->backing,
        .blocks = copier->wanted,
        .count = copier->count,
        .data = copier->data,
        .span_blocks = work_span_blocks(copier->work),
        .pause = pause_read,
        .bad = note_bad_block,
        .done = finish_read,
    };
    scattered_read_start(&copier->read);
}

static void resume_read(struct copier *copier)
{
    copier->state = COPIER_READING;
    if (copier->is_cut_short || backing_has_failed(copier->work->backing))
        scattered_read_stop(&copier->read);
    scattered_read_resume(&copier->read);
}

/* Nothing depends on the write yet, so its failure ends only the round. */
static void finish_write(struct request *request)
{
    struct copier *copier = CONTAINER_OF(request, struct copier, write);
    if (copier->next == copier->count)
        enter(copier, COPIER_FETCHING);
    work_end_step(copier->work, request->result < 0 ? request->result : STEP_MORE);
}

static void write_span(struct copier *copier)
{
    const struct sliced_move *first = &copier->slice[copier->next];
    uint64_t most = min_u64(copier->count - copier->next, work_span_blocks(copier->work));
    uint32_t count = 1;
    while (count < most && first[count].to == first->to + count)
        count++;
    copier->write = block_request(REQUEST_WRITE, first->to, count,
                                  copier->data + (size_t)copier->next * BLOCK_BYTES, finish_write);
    copier->next += count;
    stage_submit(copier->work->backing->scheduled, &copier->write);
}

static struct segment_offset offset_of(const struct copier *copier, uint64_t address)
{
    struct segment_offset place = {0};
    find_segment_offset(&copier->work->backing->layout, address, &place);
    return place;
}

/* The read has left `wanted` in physical order, which is that of the summaries too. */
static void fetch_summaries(struct copier *copier)
{
    struct work *work = copier->work;
    copier->fetched_end = copier->next;
    while (
        copier->fetched_end < copier->count &&
        work_want_page(work, summary_page_address(
                                 &work->backing->layout,
                                 offset_of(copier, copier->wanted[copier->fetched_end].address))))
        copier->fetched_end++;
    copier->state = COPIER_FINGERPRINTING;
    work_fetch(work);
}

static int copy_fingerprints(void *part)
{
    struct copier *copier = part;
    const struct moves *moves = &copier->work->moves;
    for (; copier->next < copier->fetched_end; copier->next++) {
        struct sliced_move *sliced = &copier->slice[copier->wanted[copier->next].place];
        int result =
            sliced->failure
                ? 0
                : dedup_copy_fingerprint(copier->work->dedup, offset_of(copier, sliced->move->from),
                                         offset_of(copier, sliced->to),
                                         &moves->key_tops[sliced->move - moves->list]);
        if (result)
            return result;
        sliced->move->to = !sliced->failure              ? sliced->to
                           : sliced->failure == -EBADMSG ? MOVE_DAMAGED
                                                         : MOVE_UNREADABLE;
        copier->copied_blocks += !sliced->failure;
        copier->done_blocks++;
    }
    if (copier->next == copier->count)
        return enter(copier, COPIER_CHOOSING);
    copier->state = COPIER_FETCHING;
    return STEP_MORE;
}

void copier_step(struct copier *copier)
{
    if (copier->state == COPIER_PAUSED)
        resume_read(copier);
    else if (copier->is_cut_short)
        work_end_step(copier->work, 0);
    else if (copier->state == COPIER_CHOOSING)
        work_end_step(copier->work, choose_slice(copier));
    else if (copier->state == COPIER_PLACING)
        work_run(copier->work, place_slice, copier);
    else if (copier->state == COPIER_READING)
        read_slice(copier);
    else if (copier->state == COPIER_WRITING)
        write_span(copier);
    else if (copier->state == COPIER_FETCHING)
        fetch_summaries(copier);
    else
        work_run(copier->work, copy_fingerprints, copier);
}

double copier_progress(const struct copier *copier)
{
    double of_slice = copier->state == COPIER_READING || copier->state == COPIER_PAUSED
                          ? 0.5 * (double)copier->read.next
                      : copier->state == COPIER_WRITING ? 0.5 * (copier->count + copier->next)
                      : copier->state > COPIER_WRITING  ? copier->count - copier->next
                                                        : 0;
    return (copier->done_blocks + of_slice) / (copier->work->moves.count + 1);
}
