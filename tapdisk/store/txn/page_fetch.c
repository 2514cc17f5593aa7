#include "tapdisk/store/txn/page_fetch.h"

#include "common/compare.h"
#include "common/memory.h"
#include "tapdisk/store/txn/background_turn.h"
#include "tapdisk/store/txn/home_audit.h"
#include "tapdisk/store/txn/page_load.h"
#include "tapdisk/store/txn/txn_state.h"

#include <stdlib.h>

#define SPAN_BLOCKS 256
#define LONG_SPAN_BLOCKS 1024
#define COPY_READS 32
#define FETCH_MAX_PAGES 8192
#define SWEEP_MAX_PAGES 32768

struct fetch_progress {
    struct txn *txn;
    struct page_fetch *fetch;
    struct task task;
    bool is_urgent;
    bool is_cancelled;
    uint64_t loads;

    /* A group's summaries lie before its nodes, so a witness is here before it is asked. */
    uint64_t *addresses;
    size_t count;
    size_t next;

    /* The span, which holds the addresses from `next` until `span_end`. */
    size_t span_end;
    struct background_turn turn;
    struct request request;
    struct page_load *span_loads[LONG_SPAN_BLOCKS];
    uint64_t checkpoint; /* the last recorded one, when the read began */
};

uint64_t long_request_blocks(const struct txn *txn)
{
    return clamp_u64(4 * scheduler_seek_bytes(txn->backing->device.scheduler) / BLOCK_BYTES,
                     SPAN_BLOCKS, LONG_SPAN_BLOCKS);
}

static void continue_later(struct fetch_progress *progress)
{
    loop_defer(progress->txn->loop, &progress->task);
}

static uint64_t span_blocks(const struct fetch_progress *progress)
{
    return progress->addresses[progress->span_end - 1] + 1 - progress->addresses[progress->next];
}

static void end_span(struct fetch_progress *progress)
{
    background_turn_finish(&progress->turn);
    progress->next = progress->span_end;
    continue_later(progress);
}

static void finish_span(struct request *request)
{
    struct fetch_progress *progress = CONTAINER_OF(request, struct fetch_progress, request);
    struct metadata_block *blocks = request->data;
    for (size_t i = progress->next; progress->fetch->from_disk && i < progress->span_end; i++) {
        uint64_t address = progress->addresses[i];
        const struct metadata_block *block = &blocks[address - progress->addresses[progress->next]];
        home_audit_start(progress->txn, address, request->result < 0 ? NULL : block,
                         progress->checkpoint, progress->fetch);
    }
    for (uint64_t i = 0; i < span_blocks(progress); i++) {
        if (progress->span_loads[i])
            page_load_supply(progress->span_loads[i], &blocks[i], request->result);
        progress->span_loads[i] = NULL;
    }
    free(blocks);
    end_span(progress);
}

/* The loads begin only now, since a guest that needs one of these pages then waits for the span. */
static void read_span(struct background_turn *turn)
{
    struct fetch_progress *progress = CONTAINER_OF(turn, struct fetch_progress, turn);
    struct txn *txn = progress->txn;
    if (progress->is_cancelled) {
        end_span(progress);
        return;
    }
    uint64_t first = progress->addresses[progress->next];
    for (size_t i = progress->next; i < progress->span_end; i++) {
        uint64_t address = progress->addresses[i];
        if (!page_needs_load(txn, address))
            continue;
        progress->span_loads[address - first] =
            page_load_for_fetch(txn, address, progress->fetch, true);
    }
    uint64_t blocks = span_blocks(progress);
    progress->checkpoint = txn->backing->record.number;
    progress->request = block_request(REQUEST_READ, first, blocks,
                                      allocate_io_buffer(blocks * BLOCK_BYTES), finish_span);
    backing_submit(txn->backing, &progress->request);
}

static bool is_wanted(const struct fetch_progress *progress, uint64_t address)
{
    return page_needs_load(progress->txn, address) ||
           (progress->fetch->from_disk && home_audit_applies(progress->txn, address));
}

static bool uses_copy(const struct fetch_progress *progress, uint64_t address)
{
    const struct page_copies *copies = &progress->txn->copies;
    return !progress->fetch->from_disk && copies->has(copies->context, address);
}

/* A span's buffer and its loads' are on top of the pager's memory, so a small pager has short ones.
 */
static void plan_span(struct fetch_progress *progress)
{
    struct txn *txn = progress->txn;
    uint64_t gap = scheduler_seek_bytes(txn->backing->device.scheduler) / BLOCK_BYTES;
    uint64_t first = progress->addresses[progress->next];
    uint64_t longest = progress->fetch->long_spans ? long_request_blocks(txn) : SPAN_BLOCKS;
    uint64_t end = first + min_u64(longest, txn->pager.capacity / 4);
    progress->span_end = progress->next + 1;
    for (size_t i = progress->span_end; i < progress->count; i++) {
        uint64_t address = progress->addresses[i];
        if (address >= end || address > progress->addresses[progress->span_end - 1] + 1 + gap)
            break;
        if (is_wanted(progress, address) && !uses_copy(progress, address))
            progress->span_end = i + 1;
    }
    background_turn_wait(&progress->turn, TURN_READ, first, span_blocks(progress),
                         progress->is_urgent);
}

static void finish_fetch(struct fetch_progress *progress)
{
    struct page_fetch *fetch = progress->fetch;
    progress->txn->fetches--;
    free(progress->addresses);
    free(progress);
    fetch->progress = NULL;
    fetch->done(fetch);
}

static void advance(struct task *task)
{
    struct fetch_progress *progress = CONTAINER_OF(task, struct fetch_progress, task);
    struct txn *txn = progress->txn;
    if (progress->span_end > progress->next)
        return;
    for (; progress->next < progress->count && !progress->is_cancelled; progress->next++) {
        uint64_t address = progress->addresses[progress->next];
        if (!is_wanted(progress, address))
            continue;
        if (progress->loads >= min_u64(COPY_READS, txn->pager.load_limit / 2))
            return;
        if (!uses_copy(progress, address)) {
            plan_span(progress);
            return;
        }
        page_load_for_fetch(txn, address, progress->fetch, false);
    }
    if (progress->loads == 0)
        finish_fetch(progress);
}

void page_fetch_note_loading(struct page_fetch *fetch)
{
    fetch->progress->loads++;
}

void page_fetch_note_loaded(struct page_fetch *fetch)
{
    fetch->progress->loads--;
    continue_later(fetch->progress);
}

static void list_with_witnesses(struct fetch_progress *progress)
{
    const struct page_fetch *fetch = progress->fetch;
    const struct layout *layout = &progress->txn->backing->layout;
    uint64_t *addresses = progress->addresses =
        allocate_zeroed(2 * fetch->count + 1, sizeof(uint64_t));
    uint64_t last_summary = 0;
    for (size_t i = 0; i < fetch->count; i++) {
        struct segment_offset place;
        if (!is_wanted(progress, fetch->addresses[i]))
            continue;
        addresses[progress->count++] = fetch->addresses[i];
        if (find_segment_offset(layout, fetch->addresses[i], &place) &&
            summary_page_address(layout, place) != last_summary)
            addresses[progress->count++] = last_summary = summary_page_address(layout, place);
    }
    qsort(addresses, progress->count, sizeof(uint64_t), compare_u64);
}

void pager_fetch(struct txn *txn, struct page_fetch *fetch)
{
    struct fetch_progress *progress = fetch->progress = NEW(struct fetch_progress);
    progress->txn = txn;
    progress->fetch = fetch;
    progress->task.run = advance;
    progress->turn = (struct background_turn){.txn = txn, .start = read_span};
    txn->fetches++;
    if (fetch->count > 0)
        qsort(fetch->addresses, fetch->count, sizeof(uint64_t), compare_u64);
    list_with_witnesses(progress);
    continue_later(progress);
}

void page_fetch_hurry(struct page_fetch *fetch)
{
    if (!fetch->progress)
        return;
    fetch->progress->is_urgent = true;
    background_turn_hurry(&fetch->progress->turn);
}

void pager_fetch_cancel(struct page_fetch *fetch)
{
    if (fetch->progress)
        fetch->progress->is_cancelled = true;
    page_fetch_hurry(fetch);
}

size_t pager_fetch_limit(const struct txn *txn)
{
    return min_u64(txn->pager.capacity / 8, FETCH_MAX_PAGES);
}

size_t pager_sweep_limit(const struct txn *txn)
{
    const struct pager *pager = &txn->pager;
    uint64_t held = pager->lent + pager->delta_room + pager->bulky_count;
    uint64_t spare = pager->capacity - min_u64(pager->capacity, held);
    return clamp_u64(spare * 2 / 5, pager_fetch_limit(txn), SWEEP_MAX_PAGES);
}
