#include "tapdisk/store/dedup/index_log.h"

#include "common/memory.h"
#include "tapdisk/store/dedup/dedup_state.h"

#include <stdlib.h>
#include <string.h>

#define BATCH_PAGES 16
#define BATCH_DEADLINE (10 * SECOND)
#define MAX_WRITES 16
#define READ_PAGES 128
#define PAGES_AWAITED_AT_START 1024

struct log_write {
    struct request request;
    struct dedup *dedup;
};

static void finish_write(struct request *request)
{
    struct log_write *write = CONTAINER_OF(request, struct log_write, request);
    write->dedup->index_log.writes--;
    loop_wake_all(write->dedup->loop, &write->dedup->index_log.write_waiters);
    free(request->data);
    free(write);
}

static void write_batch(struct dedup *dedup)
{
    struct index_log *log = &dedup->index_log;
    uint64_t pages = divide_up(log->batch_records, INDEX_RECORDS);
    timer_stop(dedup->loop, &log->deadline);
    if (pages > 0 && log->writes < MAX_WRITES && !backing_has_failed(dedup->backing)) {
        for (uint64_t i = 0; i < pages; i++)
            block_seal(&dedup->backing->superblock.secret, &log->batch[i], KIND_INDEX,
                       log->batch_position + i);
        uint64_t address = dedup->backing->layout.index_address +
                           log->batch_position % dedup->backing->layout.index_blocks;
        struct log_write *write = NEW(struct log_write);
        write->dedup = dedup;
        write->request = block_request(REQUEST_WRITE, address, pages, log->batch, finish_write);
        log->writes++;
        stage_submit(dedup->backing->scheduled, &write->request);
    } else {
        free(log->batch);
    }
    log->batch = NULL;
    log->batch_records = 0;
}

static void meet_deadline(struct timer *timer)
{
    write_batch(CONTAINER_OF(timer, struct dedup, index_log.deadline));
}

static bool nearly_fills_index(const struct dedup *dedup, uint64_t entries)
{
    return entries * 16 >= dedup->index.capacity * 15;
}

int index_log_admit(struct dedup *dedup)
{
    struct index_log *log = &dedup->index_log;
    return log->writes < MAX_WRITES / 2 ? op_admit(dedup->txn)
                                        : op_wait(dedup->txn, &log->write_waiters);
}

void index_log_append(struct dedup *dedup, uint64_t key, uint64_t address)
{
    struct index_log *log = &dedup->index_log;
    /* It will soon be evicted, and would push lasting entries out of the log. */
    if (key & HINT_WEAK && nearly_fills_index(dedup, dedup->index.count))
        return;
    if (!log->batch) {
        log->batch = allocate_io_buffer(BATCH_PAGES * BLOCK_BYTES);
        log->batch_position = dedup->root->index_head + 1;
        timer_start(dedup->loop, &log->deadline, BATCH_DEADLINE);
    }
    uint64_t page = log->batch_records / INDEX_RECORDS;
    uint64_t record = log->batch_records++ % INDEX_RECORDS;
    if (record == 0) {
        memset(&log->batch[page], 0, BLOCK_BYTES);
        ROOT_SET(dedup->txn, index_head, log->batch_position + page);
    }
    log->batch[page].payload.index[record] = (struct index_record){key, address};

    bool at_log_end = (log->batch_position + page + 1) % dedup->backing->layout.index_blocks == 0;
    if (record + 1 == INDEX_RECORDS && (page + 1 == BATCH_PAGES || at_log_end))
        write_batch(dedup);
}

static void take_page(struct dedup *dedup, const struct metadata_block *page, uint64_t position)
{
    if (page->header.place != position ||
        !block_is_sound(&dedup->backing->superblock.secret, page, KIND_INDEX))
        return;
    for (size_t i = INDEX_RECORDS; i-- > 0;) {
        const struct index_record *record = &page->payload.index[i];
        if (record->address && record->address <= ADDRESS_MASK &&
            hints_add_old(&dedup->index, record->key, record->address))
            dedup->index_log.strong_entries += !(record->key & HINT_WEAK);
    }
}

static void finish_read(struct request *request);

static void read_older(struct dedup *dedup)
{
    struct index_log *log = &dedup->index_log;
    uint64_t count = min_u64(READ_PAGES, log->unread_end % dedup->backing->layout.index_blocks + 1);
    count = min_u64(
        count, min_u64(log->unread_end, dedup->backing->layout.index_blocks - log->pages_read));
    log->reading = count > 0 && !log->stopping && !nearly_fills_index(dedup, log->strong_entries);
    if (!log->reading)
        return;
    log->unread_end -= count;
    uint64_t slot = (log->unread_end + 1) % dedup->backing->layout.index_blocks;
    log->read = block_request(REQUEST_READ, dedup->backing->layout.index_address + slot, count,
                              allocate_io_buffer(count * BLOCK_BYTES), finish_read);
    stage_submit(dedup->backing->scheduled, &log->read);
}

static void finish_read(struct request *request)
{
    struct dedup *dedup = CONTAINER_OF(request, struct dedup, index_log.read);
    struct index_log *log = &dedup->index_log;
    const struct metadata_block *pages = request->data;
    uint64_t count = request->length / BLOCK_BYTES;
    for (uint64_t i = count; request->result == 0 && i-- > 0;)
        take_page(dedup, &pages[i], log->unread_end + 1 + i);
    log->pages_read += count;
    free(request->data);
    read_older(dedup);
}

void index_log_start(struct dedup *dedup)
{
    struct index_log *log = &dedup->index_log;
    log->deadline.fire = meet_deadline;
    log->unread_end = dedup->chunking == CHUNKING_OFF ? 0 : dedup->root->index_head;
    read_older(dedup);
    while (log->reading && log->pages_read < PAGES_AWAITED_AT_START)
        loop_turn(dedup->loop);
}

void index_log_stop(struct dedup *dedup)
{
    struct index_log *log = &dedup->index_log;
    log->stopping = true;
    write_batch(dedup);
    while (log->reading || log->writes > 0)
        loop_turn(dedup->loop);
}
