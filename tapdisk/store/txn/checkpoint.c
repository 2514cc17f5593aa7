#include "tapdisk/store/txn/checkpoint.h"

#include "common/memory.h"
#include "tapdisk/store/io/superblock.h"
#include "tapdisk/store/txn/txn_state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#define LONGEST_WRITE_PAGES 64

/* Writers may have to wait for a whole batch, and a start after a crash writes it again. */
#define BATCH_TIME SECOND
#define BATCH_MIN_SEEKS 64

/* Guests' reads queue behind these. */
#define GATHER_LOADS 2

static struct txn *txn_of(struct request *request)
{
    return CONTAINER_OF(request, struct txn, checkpointer.request);
}

static void submit(struct txn *txn, enum request_kind kind, uint64_t address, uint64_t count,
                   void (*done)(struct request *request))
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    checkpointer->request =
        block_request(kind, address, count, count ? checkpointer->pages : NULL, done);
    backing_submit(txn->backing, &checkpointer->request);
}

static void end_checkpoint(struct txn *txn)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    free(checkpointer->pages);
    checkpointer->pages = NULL;
    checkpointer->running = false;
    reuse_pin_drop(txn, &checkpointer->pin);
    loop_wake_all(txn->loop, &checkpointer->waiters);
    op_wake_blocked(txn);
    checkpoint_consider(txn);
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
    if (!goes_on(request))
        return;
    txn->backing->record = txn->checkpointer.record;
    if (txn->backing->layout.segment_count != txn->backing->record.segment_count) {
        txn->backing->layout.segment_count = txn->backing->record.segment_count;
        pager_forget_from(txn, layout_device_bytes(&txn->backing->layout) / BLOCK_BYTES);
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

static void write_record(struct request *request)
{
    struct txn *txn = txn_of(request);
    struct checkpointer *checkpointer = &txn->checkpointer;
    if (!goes_on(request))
        return;
    checkpointer->record = txn->backing->record;
    checkpointer->record.number++;
    for (uint64_t i = 0; i < checkpointer->page_count; i++) {
        uint64_t address = checkpointer->pages[i].header.place;
        struct page *page = pager_find(txn, address);
        if (page && page->being_written) {
            txn->copies.note_written(txn->copies.context, &checkpointer->pages[i]);
            pager_end_writing(txn, page);
        }
        if (address - txn->backing->layout.root_address < ROOT_COPIES)
            checkpointer->record.root_checkpoints[address - txn->backing->layout.root_address] =
                checkpointer->record.number;
    }
    /* A power cut may undo a drop that came after this checkpoint's commit. */
    uint64_t tail = min_u64(txn->journal.durable_position, txn->pager.dropped_since);
    if (!list_is_empty(&txn->pager.dirty))
        tail = min_u64(tail, CONTAINER_OF(txn->pager.dirty.next, struct page, link)->dirtied_at);
    checkpointer->record.journal_tail = tail;
    checkpointer->record.journal_head = txn->journal.durable_position;
    if (txn->root->opened_segments > checkpointer->segment_count)
        checkpointer->segment_count = checkpointer->record.segment_count;
    if (checkpointer->segment_count > checkpointer->record.segment_count ||
        tail >= checkpointer->shrinks_from)
        checkpointer->record.segment_count = checkpointer->segment_count;
    checkpoint_encode(txn->backing, &checkpointer->record, checkpointer->pages);
    submit(txn, REQUEST_WRITE, CHECKPOINT_ADDRESS, 1, write_spare_record);
}

static void finish_home_write(struct request *request);

static void write_run_home(struct txn *txn, struct home_write *write)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    struct metadata_block *first = &checkpointer->pages[checkpointer->pages_submitted];
    uint64_t most =
        min_u64(checkpointer->page_count - checkpointer->pages_submitted, LONGEST_WRITE_PAGES);
    uint64_t count = 1;
    while (count < most && first[count].header.place == first->header.place + count)
        count++;
    checkpointer->pages_submitted += count;
    checkpointer->home_writes++;
    if (checkpointer->active_writes++ == 0)
        checkpointer->busy_since = loop_now(txn->loop);
    write->active = true;
    write->request =
        block_request(REQUEST_WRITE, first->header.place, count, first, finish_home_write);
    backing_submit(txn->backing, &write->request);
}

static bool has_pages_to_submit(const struct txn *txn)
{
    const struct checkpointer *checkpointer = &txn->checkpointer;
    return checkpointer->writing_home && !backing_has_failed(txn->backing) &&
           checkpointer->pages_submitted < checkpointer->page_count;
}

static void write_home(struct txn *txn);

static void take_turn(struct turn *turn)
{
    struct home_write *write = CONTAINER_OF(turn, struct home_write, turn);
    write->wants_turn = false;
    if (write->active || !has_pages_to_submit(write->txn)) {
        scheduler_finish(write->txn->backing->device.scheduler, turn);
        if (write->txn->checkpointer.writing_home)
            write_home(write->txn);
        return;
    }
    write->holds_turn = true;
    write_run_home(write->txn, write);
}

/* This is background work until operations wait for it. They hold turns, so then it needs none. */
static void write_home(struct txn *txn)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    bool urgent = checkpointer->draining || !list_is_empty(&txn->ops.room_waiters);
    for (size_t i = 0; i < HOME_WRITES && has_pages_to_submit(txn); i++) {
        struct home_write *write = &checkpointer->writes[i];
        if (!write->active && urgent) {
            write_run_home(txn, write);
        } else if (!write->active && !write->wants_turn) {
            write->wants_turn = true;
            write->turn =
                (struct turn){.kind = TURN_WRITE, .bytes = BLOCK_BYTES, .granted = take_turn};
            scheduler_wait(txn->backing->device.scheduler, &write->turn);
        }
    }
    if (checkpointer->active_writes > 0 || has_pages_to_submit(txn))
        return;
    checkpointer->writing_home = false;
    if (backing_has_failed(txn->backing))
        end_checkpoint(txn);
    else
        submit(txn, REQUEST_FLUSH, 0, 0, write_record);
}

static void finish_home_write(struct request *request)
{
    struct home_write *write = CONTAINER_OF(request, struct home_write, request);
    struct txn *txn = write->txn;
    if (write->holds_turn)
        scheduler_finish(txn->backing->device.scheduler, &write->turn);
    write->holds_turn = false;
    write->active = false;
    if (--txn->checkpointer.active_writes == 0)
        txn->checkpointer.home_time += loop_now(txn->loop) - txn->checkpointer.busy_since;
    backing_check(txn->backing, request);
    write_home(txn);
}

static void start_writing_home(struct request *request)
{
    struct txn *txn = txn_of(request);
    if (!goes_on(request))
        return;
    txn->checkpointer.writing_home = true;
    write_home(txn);
}

static void flush_doublewrite(struct request *request)
{
    if (goes_on(request))
        submit(txn_of(request), REQUEST_FLUSH, 0, 0, start_writing_home);
}

static void write_doublewrite(struct task *task)
{
    struct txn *txn = CONTAINER_OF(task, struct txn, checkpointer.committed);
    if (backing_has_failed(txn->backing) || txn->checkpointer.page_count == 0)
        write_home(txn);
    else
        submit(txn, REQUEST_WRITE, txn->backing->layout.doublewrite_address,
               txn->checkpointer.page_count, flush_doublewrite);
}

static bool is_in_batch(const struct txn *txn, uint64_t address)
{
    const struct page *page = pager_find(txn, address);
    return page && page->being_written;
}

/* How many of the oldest pages the device can take in BATCH_TIME. Neighbours share a seek. */
static uint64_t plan_batch(struct txn *txn)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    uint64_t affordable = checkpointer->home_writes * BATCH_TIME / (checkpointer->home_time + 1);
    uint64_t most = min_u64(txn->backing->layout.doublewrite_blocks, txn->pager.capacity / 8);
    checkpointer->home_writes = checkpointer->home_time = 0;

    uint64_t pages = 0;
    uint64_t seeks = 0;
    struct list *link = txn->pager.dirty.next;
    for (; link != &txn->pager.dirty && pages < most; link = link->next, pages++) {
        if (seeks >= max_u64(affordable, BATCH_MIN_SEEKS))
            break;
        struct page *page = CONTAINER_OF(link, struct page, link);
        page->being_written = true;
        seeks += page->complete ? 1 : 2;
        seeks -=
            (uint64_t)is_in_batch(txn, page->address - 1) + is_in_batch(txn, page->address + 1);
    }
    while ((link = link->previous) != &txn->pager.dirty)
        CONTAINER_OF(link, struct page, link)->being_written = false;
    return pages;
}

/* The disk may come back. A repair can rebuild what is outside the segments. */
static bool may_give_up(const struct txn *txn, const struct page *page)
{
    struct segment_offset place;
    return backing_may_erase(txn->backing) ||
           (backing_may_repair(txn->backing) &&
            !find_segment_offset(&txn->backing->layout, page->address, &place));
}

static int refuse_unreadable(struct txn *txn, const struct page *page)
{
    struct error cause;
    error_set(&cause,
              "cannot read block %" PRIu64
              " of %s, which the journal changes (if the disk is bad for good, " ERASING_COMMAND
              " gives it up)",
              page->address, txn->backing->device.name);
    backing_fail(txn->backing, &cause);
    return -EIO;
}

/* Pages that recovery left incomplete must be read first. */
static int complete_oldest_pages(struct metadata_op *op)
{
    struct txn *txn = op->txn;
    struct page *missing = NULL;
    uint64_t seen = 0;
    LIST_EACH (link, &txn->pager.dirty) {
        struct page *page = CONTAINER_OF(link, struct page, link);
        if (seen++ == txn->checkpointer.batch_pages)
            break;
        if (page->error && is_summary_address(&txn->backing->layout, page->address)) {
            pager_blank_unknown_words(txn, page); /* no data depends on them */
        }
        if (page->error == -EIO && !may_give_up(txn, page)) {
            int result = pager_get(txn, page->address, &page);
            return result < 0 ? refuse_unreadable(txn, page) : result;
        }
        if (!page->complete && !page->error) {
            if (txn->pager.loads < GATHER_LOADS)
                pager_prefetch(txn, page->address);
            missing = missing ? missing : page;
        }
    }
    return missing ? pager_get(txn, missing->address, &missing) : 0;
}

static int compare_addresses(const void *left, const void *right)
{
    uint64_t a = (*(struct page *const *)left)->address;
    uint64_t b = (*(struct page *const *)right)->address;
    return (a > b) - (a < b);
}

static void copy_oldest_pages(struct metadata_op *op, int result)
{
    struct txn *txn = op->txn;
    struct checkpointer *checkpointer = &txn->checkpointer;
    if (result < 0 || backing_has_failed(txn->backing)) {
        end_checkpoint(txn);
        return;
    }
    uint64_t count = min_u64(checkpointer->batch_pages, txn->pager.dirty_count);
    txn->pager.dirty_grace -= min_u64(txn->pager.dirty_grace, count / 2);
    AUTO_FREE struct page **batch = allocate_zeroed(count + 1, sizeof(struct page *));
    for (uint64_t i = 0; i < count; i++) {
        batch[i] = CONTAINER_OF(txn->pager.dirty.next, struct page, link);
        batch[i]->being_written = true;
        pager_mark_clean(txn, batch[i]);
    }
    qsort(batch, count, sizeof(struct page *), compare_addresses);

    checkpointer->pages = allocate_io_buffer((count + 1) * BLOCK_BYTES);
    rescue_publish(&txn->rescue.header->last_checkpoint, txn->backing->record.number + 1);
    checkpointer->page_count = count;
    checkpointer->pages_submitted = 0;
    for (uint64_t i = 0; i < count; i++) {
        struct metadata_block *block = &checkpointer->pages[i];
        block->payload = batch[i]->payload;
        block->header.checkpoint = txn->backing->record.number + 1;
        block_seal(&txn->backing->superblock.secret, block,
                   batch[i]->complete ? KIND_PAGE : KIND_LOST, batch[i]->address);
    }
    /* A node that is freed from now on must not become data while it may still be sent home. */
    reuse_pin_take(txn, &checkpointer->pin);
    txn->pager.dropped_since = UINT64_MAX;
    journal_commit(txn, &checkpointer->committed);
}

static bool is_due(const struct txn *txn)
{
    const struct checkpointer *checkpointer = &txn->checkpointer;
    if (checkpointer->draining && (txn->pager.dirty_count > 0 ||
                                   txn->backing->record.journal_tail < txn->journal.open_position))
        return true;
    return txn->pager.dirty_count > txn->pager.capacity / 4 || journal_is_half_full(txn) ||
           checkpointer->segment_count != txn->backing->record.segment_count;
}

void checkpoint_consider(struct txn *txn)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    if (checkpointer->writing_home)
        write_home(txn);
    if (!checkpointer->enabled || checkpointer->running || backing_has_failed(txn->backing) ||
        !is_due(txn))
        return;
    checkpointer->running = true;
    checkpointer->batch_pages = plan_batch(txn);
    op_start(txn, &checkpointer->gather, complete_oldest_pages, copy_oldest_pages);
}

void checkpoint_init(struct txn *txn)
{
    struct checkpointer *checkpointer = &txn->checkpointer;
    list_init(&checkpointer->waiters);
    checkpointer->committed.run = write_doublewrite;
    for (size_t i = 0; i < HOME_WRITES; i++)
        checkpointer->writes[i].txn = txn;
}

void checkpoint_enable(struct txn *txn)
{
    struct pager *pager = &txn->pager;
    if (!txn->checkpointer.enabled) {
        txn->checkpointer.segment_count = txn->backing->layout.segment_count;
        uint64_t allowed =
            min_u64(pager->dirty_count + pager->capacity / 32, pager->capacity * 15 / 16);
        pager->dirty_grace = allowed - min_u64(allowed, pager->dirty_limit);
    }
    txn->checkpointer.enabled = true;
    checkpoint_consider(txn);
}

uint64_t checkpoint_next_number(const struct txn *txn)
{
    return txn->backing->record.number + (txn->checkpointer.pages ? 2 : 1);
}

bool checkpoint_is_behind(const struct txn *txn)
{
    return txn->pager.dirty_count > txn->pager.dirty_limit * 3 / 4 || journal_is_half_full(txn);
}

bool checkpoint_await(struct txn *txn, struct task *task)
{
    if (txn->checkpointer.running)
        list_append(&txn->checkpointer.waiters, &task->link);
    return txn->checkpointer.running;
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

bool checkpoint_is_idle(const struct txn *txn)
{
    for (size_t i = 0; i < HOME_WRITES; i++)
        if (txn->checkpointer.writes[i].wants_turn)
            return false;
    return !txn->checkpointer.running;
}

int checkpoint_drain(struct txn *txn, struct error *error)
{
    txn->checkpointer.draining = true;
    checkpoint_enable(txn);
    while (txn->checkpointer.running)
        loop_turn(txn->loop);
    txn->checkpointer.draining = false;
    return journal_commit_now(txn, error);
}

int checkpoint_recover(struct txn *txn, struct error *error)
{
    uint64_t count = txn->backing->layout.doublewrite_blocks;
    AUTO_FREE struct metadata_block *pages = allocate_io_buffer(count * BLOCK_BYTES);
    int result = backing_read_log(txn->backing, txn->backing->layout.doublewrite_address, count,
                                  pages, error);
    uint64_t end_address = layout_device_bytes(&txn->backing->layout) / BLOCK_BYTES;
    for (uint64_t i = 0; result == 0 && i < count; i++) {
        const struct block_header *header = &pages[i].header;
        if (header->checkpoint == txn->backing->record.number + 1 &&
            header->place >= txn->backing->layout.root_address && header->place < end_address &&
            block_is_sound(&txn->backing->superblock.secret, &pages[i], KIND_PAGE))
            result = backing_run(txn->backing, REQUEST_WRITE, header->place, 1, &pages[i], error);
    }
    return result;
}
