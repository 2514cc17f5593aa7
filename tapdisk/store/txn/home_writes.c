#include "tapdisk/store/txn/home_writes.h"

#include "common/memory.h"
#include "tapdisk/store/txn/page_fetch.h"
#include "tapdisk/store/txn/txn_state.h"

static uint64_t run_length(const struct metadata_block *first, uint64_t most)
{
    uint64_t count = 1;
    while (count < most && first[count].header.place == first->header.place + count)
        count++;
    return count;
}

static void submit_write(struct background_turn *turn)
{
    struct home_writes *home = &turn->txn->checkpointer.home;
    if (home->submitted++ == 0)
        home->busy_since = loop_now(turn->txn->loop);
    home->write_count++;
    backing_submit(turn->txn->backing, &CONTAINER_OF(turn, struct home_write, turn)->request);
}

static void finish_write(struct request *request);

static void take_next_run(struct txn *txn, struct home_write *write)
{
    const struct checkpoint_batch *batch = &txn->checkpointer.batch;
    struct home_writes *home = &txn->checkpointer.home;
    if (home->next == batch->count || backing_has_failed(txn->backing))
        return;
    struct metadata_block *first = &batch->blocks[home->next];
    uint64_t count =
        run_length(first, min_u64(batch->count - home->next, long_request_blocks(txn)));
    home->next += count;
    home->taken++;
    write->turn = (struct background_turn){.txn = txn, .start = submit_write};
    write->request = block_request(REQUEST_WRITE, first->header.place, count, first, finish_write);
    background_turn_wait(&write->turn, TURN_WRITE, first->header.place, count,
                         checkpoint_is_urgent(txn));
}

static void finish_write(struct request *request)
{
    struct home_write *write = CONTAINER_OF(request, struct home_write, request);
    struct txn *txn = write->turn.txn;
    struct home_writes *home = &txn->checkpointer.home;
    background_turn_finish(&write->turn);
    home->taken--;
    if (--home->submitted == 0)
        home->busy_time += loop_now(txn->loop) - home->busy_since;
    backing_check(txn->backing, request);
    take_next_run(txn, write);
    if (home->taken == 0)
        checkpoint_note_written_home(txn);
}

void home_writes_start(struct txn *txn)
{
    struct home_writes *home = &txn->checkpointer.home;
    *home = (struct home_writes){0};
    for (size_t i = 0; i < HOME_WRITES; i++)
        take_next_run(txn, &home->writes[i]);
}

void home_writes_hurry(struct txn *txn)
{
    for (size_t i = 0; i < HOME_WRITES; i++)
        background_turn_hurry(&txn->checkpointer.home.writes[i].turn);
}

uint64_t home_writes_within(const struct txn *txn, uint64_t time)
{
    return txn->checkpointer.home.write_count * time / (txn->checkpointer.home.busy_time + 1);
}

static bool is_unfinished(const struct backing *backing, const struct metadata_block *block)
{
    return block->header.checkpoint == backing->record.number + 1 &&
           block->header.place >= backing->layout.root_address &&
           block->header.place < layout_device_bytes(&backing->layout) / BLOCK_BYTES &&
           block_is_sound(&backing->superblock.secret, block, KIND_PAGE);
}

int home_writes_recover(struct txn *txn, struct error *error)
{
    struct backing *backing = txn->backing;
    uint64_t size = backing->layout.doublewrite_blocks;
    AUTO_FREE struct metadata_block *blocks = allocate_io_buffer(size * BLOCK_BYTES);
    int result =
        backing_read_log(backing, backing->layout.doublewrite_address, size, blocks, error);
    uint64_t count = 0;
    for (uint64_t i = 0; result == 0 && i < size; i++)
        if (is_unfinished(backing, &blocks[i]) && count++ != i)
            blocks[count - 1] = blocks[i];
    for (uint64_t i = 0, length; result == 0 && i < count; i += length) {
        length = run_length(&blocks[i], count - i);
        result =
            backing_run(backing, REQUEST_WRITE, blocks[i].header.place, length, &blocks[i], error);
    }
    return result;
}
