#include "tapdisk/store/mover/move_log.h"

#include "common/memory.h"

#include <stdlib.h>
#include <string.h>

#define PAGES_AT_ONCE 256

int move_log_place(struct move_log *log, struct work *work)
{
    if (!log->addresses) {
        log->work = work;
        log->page_count = (uint32_t)divide_up(work->moves.count, PAGE_MOVES);
        log->addresses = allocate_zeroed(log->page_count + 1, sizeof(uint64_t));
        backing_draw_random(work->backing, &log->round, sizeof(log->round));
    }
    while (log->next_page < log->page_count) {
        struct block_run run;
        int result = allocator_next_run(work->space, ALLOCATE_MOVED_DATA,
                                        log->page_count - log->next_page, &run);
        if (result)
            return result;
        for (uint32_t i = 0; i < run.count; i++)
            log->addresses[log->next_page++] = run.address + i;
    }
    log->next_page = 0;
    return 0;
}

void move_log_destroy(struct move_log *log)
{
    free(log->addresses);
    free(log->pages);
    *log = (struct move_log){0};
}

static bool has_unsaved(struct move_log *log)
{
    const struct moves *moves = &log->work->moves;
    while (log->next_move < moves->count && !move_has_copy(&moves->list[log->next_move]))
        log->next_move++;
    return log->next_move < moves->count;
}

static void fill_page(struct move_log *log, struct metadata_block *block)
{
    *block = (struct metadata_block){
        .payload.moves = {.round = log->round, .next = log->addresses[log->next_page + 1]}};
    struct move_page *page = &block->payload.moves;
    for (; page->count < PAGE_MOVES && has_unsaved(log); log->saved_moves++)
        page->moves[page->count++] = log->work->moves.list[log->next_move++];
    block_seal(&log->work->backing->superblock.secret, block, KIND_MOVES,
               log->addresses[log->next_page++]);
}

static void finish_write(struct request *request)
{
    struct move_log *log = CONTAINER_OF(request, struct move_log, write);
    work_end_step(log->work, request->result < 0 ? request->result : STEP_MORE);
}

void move_log_save_step(struct move_log *log)
{
    if (!has_unsaved(log)) {
        work_end_step(log->work, 0);
        return;
    }
    if (!log->pages)
        log->pages = allocate_io_buffer(min_u64(log->page_count, PAGES_AT_ONCE) * BLOCK_BYTES);
    uint64_t first = log->addresses[log->next_page];
    uint64_t count = 0;
    while (count < PAGES_AT_ONCE && has_unsaved(log) &&
           log->addresses[log->next_page] == first + count)
        fill_page(log, &log->pages[count++]);
    log->write = block_request(REQUEST_WRITE, first, count, log->pages, finish_write);
    stage_submit(log->work->backing->scheduled, &log->write);
}

int move_log_record(const struct move_log *log)
{
    struct work *work = log->work;
    int result = op_admit(work->txn);
    struct recorded_moves recorded = {
        .round = log->round,
        .address = log->addresses[0],
        .count = log->saved_moves,
    };
    if (!result && log->saved_moves > 0)
        RECORD_SET(work, moves, recorded);
    return result;
}

int move_log_forget(void *part)
{
    struct work *work = part;
    if (work_record(work)->moves.count == 0)
        return 0;
    int result = op_admit(work->txn);
    if (!result)
        RECORD_SET(work, moves, (struct recorded_moves){0});
    return result;
}

static bool withhold(struct work *work, uint64_t address)
{
    struct segment_offset place;
    return find_segment_offset(&work->backing->layout, address, &place) &&
           place.segment < txn_root(work->txn)->opened_segments &&
           space_withhold(work->space, place.segment);
}

static bool take_page(struct work *work, const struct metadata_block *block, uint64_t address)
{
    const struct move_page *page = &block->payload.moves;
    struct moves *moves = &work->moves;
    if (!block_is_sound(&work->backing->superblock.secret, block, KIND_MOVES) ||
        block->header.place != address || page->round != work_record(work)->moves.round ||
        page->count == 0 || page->count > min_u64(PAGE_MOVES, moves->capacity - moves->count))
        return false;
    for (const struct block_move *move = page->moves; move < page->moves + page->count; move++) {
        if (!withhold(work, move->from) || !withhold(work, move->to) ||
            moves_find(moves, move->from))
            return false;
        moves_add(moves, *move);
    }
    return true;
}

static bool read_chain(struct work *work, uint64_t address)
{
    const struct moves *moves = &work->moves;
    AUTO_FREE struct metadata_block *blocks = allocate_io_buffer(PAGES_AT_ONCE * BLOCK_BYTES);
    uint64_t first = 0;
    uint64_t count = 0;
    while (moves->count < moves->capacity) {
        struct segment_offset place;
        struct error error;
        if (!find_segment_offset(&work->backing->layout, address, &place) ||
            !withhold(work, address))
            return false;
        if (address - first >= count) {
            first = address;
            count = min_u64(min_u64(PAGES_AT_ONCE, SEGMENT_BLOCKS - place.index),
                            divide_up(moves->capacity - moves->count, PAGE_MOVES));
            if (backing_run(work->backing, REQUEST_READ, first, count, blocks, &error) < 0)
                return false;
        }
        if (!take_page(work, &blocks[address - first], address))
            return false;
        address = blocks[address - first].payload.moves.next;
    }
    return true;
}

bool move_log_load(struct work *work)
{
    const struct recorded_moves *recorded = &work_record(work)->moves;
    if (recorded->count == 0 || recorded->count > MOST_MOVES)
        return false;
    moves_init(&work->moves, (uint32_t)recorded->count);
    if (read_chain(work, recorded->address))
        return true;
    log_warning("pool %s: cannot read its list of the blocks that it was moving; no data is lost, "
                "but some may now be stored twice",
                work->backing->pool_name);
    moves_destroy(&work->moves);
    space_release_withheld(work->space);
    return false;
}
