#include "tapdisk/store/txn/checkpoint_batch.h"

#include "common/memory.h"
#include "tapdisk/store/txn/page_fetch.h"
#include "tapdisk/store/txn/page_load.h"
#include "tapdisk/store/txn/txn_state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

/* Writers may have to wait for a whole batch, and a start after a crash writes it again. */
#define BATCH_TIME SECOND
#define BATCH_MIN_SEEKS 64

/* To the doublewrite area and to both records, and three flushes. */
#define FIXED_SEEKS 6

/*
 * A page may have to be read, is written twice, and has its part of the fixed seeks. A gap that
 * only just pays would multiply what is written and save next to no time, so it must pay twice
 * over.
 */
#define BRIDGE_COST (10 * BLOCK_BYTES)

#define VERDICT_MEMORY 4

static uint64_t seek_bytes(const struct txn *txn)
{
    return scheduler_seek_bytes(txn->backing->device.scheduler);
}

static struct page *batch_page(const struct txn *txn, uint64_t address)
{
    struct page *page = pager_find(txn, address);
    return page && page->being_written ? page : NULL;
}

struct stretch {
    uint64_t first;
    uint64_t last;
    uint64_t most_pages;
    uint64_t longest_gap;
    uint64_t newest; /* a page that became dirty later is not worth reaching out for */
    bool is_cut;
};

/* Nothing but a page that is in use may be written: the block may hold data, or do so soon. */
static int can_bridge(struct txn *txn, uint64_t first, uint64_t end, bool *can)
{
    *can = true;
    int result = 0;
    for (uint64_t address = first; !result && *can && address < end; address++) {
        const struct page *page = pager_find(txn, address);
        if (page && page->error)
            *can = false;
        else if (!pager_find_dirt(txn, address))
            result = page_is_live(txn, address, can);
    }
    return result;
}

static int extend(struct txn *txn, struct stretch *stretch, bool upward)
{
    uint64_t *end = upward ? &stretch->last : &stretch->first;
    for (uint64_t distance = 1; distance <= stretch->longest_gap + 1; distance++) {
        uint64_t address = upward ? *end + distance : *end - distance;
        if (address < txn->backing->layout.root_address || batch_page(txn, address))
            break;
        const struct dirt *dirt = pager_find_dirt(txn, address);
        if (!dirt || dirt->since > stretch->newest)
            continue;
        bool can;
        int result = can_bridge(txn, min_u64(*end, address) + 1, max_u64(*end, address), &can);
        if (result || !can)
            return result;
        if (stretch->last - stretch->first + distance >= stretch->most_pages) {
            stretch->is_cut = true;
            break;
        }
        *end = address;
        distance = 0;
    }
    return 0;
}

static int find_stretch(struct txn *txn, const struct dirt *oldest, struct stretch *stretch)
{
    const struct checkpoint_batch *batch = &txn->checkpointer.batch;
    uint64_t open = txn->journal.open_position;
    *stretch = (struct stretch){
        .first = oldest->address,
        .last = oldest->address,
        .most_pages = batch->most_pages - batch->count,
        /* A check or a repair cannot rely on the counts. */
        .longest_gap = txn->backing->purpose == PURPOSE_SERVE ? seek_bytes(txn) / BRIDGE_COST : 0,
        .newest = txn->checkpointer.goal == GOAL_DRAIN ? open : open - (open - oldest->since) / 4,
    };
    int result = extend(txn, stretch, true);
    return result ? result : extend(txn, stretch, false);
}

/* While deltas are avoided, this says what they would cost. */
static bool must_be_read(const struct txn *txn, const struct page *page)
{
    return (!page->complete || (txn->pager.avoids_deltas && !page->dirt.starts_zeroed)) &&
           !txn->copies.has(txn->copies.context, page->address);
}

static void take_stretch(struct txn *txn, const struct stretch *stretch)
{
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    uint64_t dirty = 0;
    uint64_t reads = 0;
    for (uint64_t address = stretch->first; address <= stretch->last; address++) {
        const struct page *page = pager_begin_writing(txn, address);
        batch->addresses[batch->count++] = address;
        dirty += page->dirty;
        reads += must_be_read(txn, page);
    }
    uint64_t seeks = reads > 0 ? 2 : 1;
    if (!batch_page(txn, stretch->first - 1) && !batch_page(txn, stretch->last + 1))
        batch->seeks += seeks;

    /* Without deltas, each of these pages would have gone home sooner, and probably alone. */
    uint64_t clean = stretch->last + 1 - stretch->first - dirty;
    batch->saving += ((int64_t)dirty - (int64_t)seeks) * (int64_t)seek_bytes(txn);
    batch->saving -= reads > 0 ? (int64_t)((2 * clean + reads) * BLOCK_BYTES) : 0;
}

/* It goes on where it was, if it has had to wait for a count. */
static int choose_pages(struct metadata_op *op)
{
    struct txn *txn = op->txn;
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    for (struct list *link = txn->pager.dirty.next; link != &txn->pager.dirty &&
                                                    batch->count < batch->most_pages &&
                                                    batch->seeks < batch->most_seeks;) {
        const struct dirt *oldest = CONTAINER_OF(link, struct dirt, link);
        uint64_t address = oldest->address;
        if (!batch_page(txn, address)) {
            struct stretch stretch;
            int result = find_stretch(txn, oldest, &stretch);
            if (result || (stretch.is_cut && batch->count > batch->most_pages / 2))
                return result;
            take_stretch(txn, &stretch);
        }
        link = pager_find(txn, address)->dirt.link.next;
    }
    return 0;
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

/* The fetch has passed over what it could not read at once. */
static int complete_dirty_pages(struct metadata_op *op)
{
    struct txn *txn = op->txn;
    const struct checkpoint_batch *batch = &txn->checkpointer.batch;
    for (uint64_t i = 0; i < batch->count; i++) {
        struct page *page = batch_page(txn, batch->addresses[i]);
        if (!page || !page->dirty || page->complete)
            continue;
        if (page->error && is_summary_address(&txn->backing->layout, page->address)) {
            pager_blank_unknown_words(txn, page); /* no data depends on them */
        } else if (!page->error || (page->error == -EIO && !may_give_up(txn, page))) {
            int result = pager_get(txn, page->address, &page);
            return result < 0 ? refuse_unreadable(txn, page) : result;
        }
    }
    return 0;
}

static void finish_gathering(struct metadata_op *op, int result)
{
    checkpoint_note_gathered(op->txn, result);
}

static void finish_fetch(struct page_fetch *fetch)
{
    struct txn *txn = CONTAINER_OF(fetch, struct txn, checkpointer.batch.fetch);
    op_start(txn, &txn->checkpointer.batch.op, complete_dirty_pages, finish_gathering);
}

/* Pages that lie far apart cost a delta one more seek, and save it none. */
static void judge_deltas(struct txn *txn)
{
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    if (batch->saving >= 0 ? batch->verdict < VERDICT_MEMORY : batch->verdict > -VERDICT_MEMORY)
        batch->verdict += batch->saving >= 0 ? 1 : -1;
    txn->pager.avoids_deltas = batch->verdict < 0;
}

static void fetch_pages(struct metadata_op *op, int result)
{
    struct txn *txn = op->txn;
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    assert(result == 0);
    judge_deltas(txn);
    batch->fetch = (struct page_fetch){.addresses = batch->addresses,
                                       .count = batch->count,
                                       .done = finish_fetch,
                                       .long_spans = true};
    pager_fetch(txn, &batch->fetch);
    if (checkpoint_is_urgent(txn))
        page_fetch_hurry(&batch->fetch);
}

void checkpoint_batch_gather(struct txn *txn)
{
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    batch->most_pages = min_u64(txn->backing->layout.doublewrite_blocks, txn->pager.capacity / 8);
    batch->most_seeks = max_u64(home_writes_within(txn, BATCH_TIME), BATCH_MIN_SEEKS);
    batch->addresses = allocate_zeroed(batch->most_pages, sizeof(uint64_t));
    op_start(txn, &batch->op, choose_pages, fetch_pages);
}

static void copy_page(struct txn *txn, struct page *page)
{
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    struct metadata_block *block = &batch->blocks[batch->count];
    batch->was_dirty[batch->count] = page->dirty;
    batch->was_bulky[batch->count] = page->dirt.weight == BULKY_WEIGHT;
    batch->addresses[batch->count++] = page->address;
    batch->cleaned += page->dirty;
    batch->cleaned_weight += page->dirt.weight;
    batch->changed_until = max_u64(batch->changed_until, page->dirt.until);
    block->payload = page->payload;
    block->header.checkpoint = txn->backing->record.number + 1;
    block_seal(&txn->backing->superblock.secret, block, page->complete ? KIND_PAGE : KIND_LOST,
               page->address);
    pager_mark_clean(txn, page);
}

/* Since it was chosen, a page may have been dropped, and a clean one may have proved unreadable. */
void checkpoint_batch_copy(struct txn *txn)
{
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    uint64_t chosen = batch->count;
    batch->blocks = allocate_io_buffer((chosen + 1) * BLOCK_BYTES);
    batch->was_dirty = allocate_zeroed(chosen + 1, sizeof(bool));
    batch->was_bulky = allocate_zeroed(chosen + 1, sizeof(bool));
    batch->count = 0;
    for (uint64_t i = 0; i < chosen; i++) {
        struct page *page = batch_page(txn, batch->addresses[i]);
        if (!page || (batch->count > 0 && batch->addresses[batch->count - 1] == page->address))
            continue;
        if (page->complete || page->dirty)
            copy_page(txn, page);
        else
            pager_end_writing(txn, page);
    }
    batch->cost = (batch->seeks + FIXED_SEEKS) * seek_bytes(txn) + 2 * batch->count * BLOCK_BYTES;
}

void checkpoint_batch_release(struct txn *txn)
{
    const struct checkpoint_batch *batch = &txn->checkpointer.batch;
    for (uint64_t i = 0; i < batch->count; i++) {
        struct page *page = batch_page(txn, batch->addresses[i]);
        if (!page)
            continue;
        if (batch->was_dirty[i])
            txn->copies.note_written(txn->copies.context, &batch->blocks[i]);
        pager_end_writing(txn, page);
        /* Neither a sweep nor new fingerprints must push out the pages that every write needs. */
        bool holds_fingerprints =
            is_summary_address(&txn->backing->layout, page->address) && batch->was_bulky[i];
        if (!page->dirty && (page->is_for_checkpoint || holds_fingerprints))
            pager_cool(txn, page);
    }
}

void checkpoint_batch_free(struct txn *txn)
{
    struct checkpoint_batch *batch = &txn->checkpointer.batch;
    free(batch->addresses);
    free(batch->blocks);
    free(batch->was_dirty);
    free(batch->was_bulky);
    *batch = (struct checkpoint_batch){.verdict = batch->verdict};
}
