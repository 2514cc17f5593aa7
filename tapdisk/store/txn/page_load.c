#include "tapdisk/store/txn/page_load.h"

#include "common/memory.h"
#include "tapdisk/store/io/verified_read.h"
#include "tapdisk/store/txn/home_audit.h"
#include "tapdisk/store/txn/page_fetch.h"
#include "tapdisk/store/txn/txn_state.h"
#include "tapdisk/store/txn/witness.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

/* A page that cannot be read is tried again after this long. */
#define FAILURE_MEMORY (5 * SECOND)

enum load_source {
    FROM_DISK,
    FROM_SPAN, /* read once, among its neighbours */
    FROM_COPY,
    FROM_COPY_TO_MEND, /* the home block has failed */
};

struct page_load {
    struct txn *txn;
    struct page *page; /* NULL once the page has been dropped or zeroed */
    struct page_fetch *fetch;
    enum load_source source;
    uint64_t address;
    struct metadata_block *block;
    struct verified_read read;
    struct page_copy_read copy;
    struct metadata_op check;
    int result;
    int home_result; /* while it is being mended */
    bool is_outdated;
    bool is_live; /* known only where a fetch has failed */
};

void page_load_abandon(struct page_load *load)
{
    load->page = NULL;
}

static bool has_copy(const struct txn *txn, uint64_t address)
{
    return txn->copies.has(txn->copies.context, address);
}

int page_is_live(struct txn *txn, uint64_t address, bool *is_live)
{
    const struct layout *layout = &txn->backing->layout;
    uint64_t opened = txn->root->opened_segments;
    struct segment_offset place;
    *is_live = false;
    if (find_segment_offset(layout, address, &place)) {
        struct page *counts;
        int result = place.segment < opened
                         ? pager_get(txn, count_page_address(layout, place.segment), &counts)
                         : -ENOENT;
        *is_live = !result && counts->payload.words[place.index] >> USE_SHIFT == USE_PAGE;
        return result == OP_BLOCKED ? result : 0;
    }
    if (opened == 0 || address < layout->root_address)
        return 0;
    /* Only the last group that is in use has pages that were never written. */
    struct segment_offset last = {opened - 1, SEGMENT_BLOCKS - 1};
    *is_live =
        address <= (is_summary_address(layout, address) ? summary_page_address(layout, last)
                                                        : count_page_address(layout, last.segment));
    return 0;
}

static void tell_mended(struct txn *txn, uint64_t address)
{
    if (txn->listener.page_mended)
        txn->listener.page_mended(txn->listener.context, address);
}

void pager_blank_unknown_words(struct txn *txn, struct page *page)
{
    static const union payload blank;
    pager_complete(txn, page, &blank);
    pager_mark_restored(txn, page);
    tell_mended(txn, page->address);
}

/* A page that fails keeps its patches, since its home may read well later and is stale alone. */
static void refuse_home(struct txn *txn, struct page *page, int result)
{
    log_damage(txn->backing,
               result == -ESTALE    ? "the disk has lost a write of a page of metadata"
               : result == -EBADMSG ? "a page of metadata is damaged"
                                    : "a page of metadata cannot be read",
               page->address);
    page->error = result == -ESTALE ? -EBADMSG : result;
    page->is_outdated = result == -ESTALE;
    page->failed_at = loop_now(txn->loop);
    txn->backing->checksum_errors += result == -ESTALE;
    if (txn->listener.page_failed)
        txn->listener.page_failed(txn->listener.context, page->address, page->error);
}

static void read_disk(struct page_load *load);
static bool read_copy(struct page_load *load, enum load_source source);

/* Returns false if there is no other place to try. */
static bool try_elsewhere(struct page_load *load, int result)
{
    struct txn *txn = load->txn;
    if (load->source == FROM_COPY || load->source == FROM_COPY_TO_MEND)
        txn->copies.forget(txn->copies.context, load->address);
    if (load->source == FROM_COPY || (load->source == FROM_SPAN && load->is_live)) {
        read_disk(load);
        return true;
    }
    if (load->source != FROM_DISK || !load->is_live)
        return false;
    load->home_result = result;
    return read_copy(load, FROM_COPY_TO_MEND);
}

static void accept_block(struct page_load *load, struct page *page)
{
    struct txn *txn = load->txn;
    pager_complete(txn, page, &load->block->payload);
    if (load->source == FROM_COPY_TO_MEND && backing_may_log(txn->backing))
        log_warning("pool %s: restored a page of metadata (block %" PRIu64 " of %s) from the cache",
                    txn->backing->pool_name, load->address, txn->backing->device.name);
    txn->backing->checksum_errors += load->home_result == -ESTALE;
    if (load->is_outdated || load->source == FROM_COPY_TO_MEND)
        pager_mark_restored(txn, page);
    else if (load->source != FROM_COPY)
        txn->copies.note_read(txn->copies.context, load->block, !load->fetch);
}

static void take_home(struct metadata_op *op, int result)
{
    struct page_load *load = CONTAINER_OF(op, struct page_load, check);
    struct txn *txn = op->txn;
    struct page *page = load->page;
    txn->pager.checks--;
    if (page && result < 0 && try_elsewhere(load, result))
        return;
    if (page) {
        page->load = NULL;
        if (result == 0)
            accept_block(load, page);
        else if (!load->fetch || load->is_live)
            refuse_home(txn, page, load->home_result ? load->home_result : result);
        pager_requeue(&txn->pager, page);
        loop_wake_all(txn->loop, &page->waiters);
        if (result == 0 && load->source != FROM_COPY)
            tell_mended(txn, load->address);
        else if (result < 0 && !page->error && !page->dirty && !page->being_written)
            pager_remove(txn, page);
    }
    if (page && result == 0 && load->source == FROM_COPY_TO_MEND)
        home_audit_keep_restored(txn, load->address, load->fetch);
    if (load->fetch)
        page_fetch_note_loaded(load->fetch);
    free(load->block);
    free(load);
}

static int check_home(struct metadata_op *op)
{
    struct page_load *load = CONTAINER_OF(op, struct page_load, check);
    struct txn *txn = op->txn;
    int result = load->result;
    if (load->page && result == 0)
        result = witness_check_home(txn, load->page, load->block->header.checkpoint);
    if (result == -ESTALE && txn->pager.takes_outdated) {
        load->is_outdated = true;
        return 0;
    }
    /* pager_get() would take the copy, and never see what is wrong with the home block. */
    bool is_hidden = result < 0 && load->page && load->fetch && load->fetch->from_disk &&
                     has_copy(txn, load->address);
    return is_hidden && page_is_live(txn, load->address, &load->is_live) ? OP_BLOCKED : result;
}

static void start_check(struct page_load *load, int result)
{
    load->result = result;
    load->txn->pager.checks++;
    op_start(load->txn, &load->check, check_home, take_home);
}

static void finish_read(struct page_load *load, int result)
{
    struct txn *txn = load->txn;
    struct pager *pager = &txn->pager;

    /* The check may need a load itself, so this one no longer counts. */
    pager->loads--;
    start_check(load, result);

    /* After the page's own waiters, who may want the next page of a path while they have this. */
    if (pager->loads == 0)
        loop_wake_all(txn->loop, &pager->load_waiters);
    else if (!list_is_empty(&pager->load_waiters))
        loop_defer(txn->loop, CONTAINER_OF(list_pop(&pager->load_waiters), struct task, link));
}

static void finish_disk_read(struct verified_read *read, int result)
{
    finish_read(CONTAINER_OF(read, struct page_load, read), result);
}

static void read_disk(struct page_load *load)
{
    struct txn *txn = load->txn;
    /* A start, a check, or the checkpoint of a changed page may give the page up. */
    bool is_patient = txn->backing->state != POOL_SERVING || load->page->dirty;
    load->source = FROM_DISK;
    load->read = (struct verified_read){
        .backing = txn->backing,
        .kind = is_patient ? READ_PAGE_PATIENTLY : READ_PAGE,
        .address = load->address,
        .count = 1,
        .data = load->block,
        .done = finish_disk_read,
    };
    txn->pager.loads++;
    verified_read_start(&load->read);
}

static void finish_copy_read(struct page_copy_read *read)
{
    finish_read(CONTAINER_OF(read, struct page_load, copy), read->found ? 0 : -EIO);
}

static bool read_copy(struct page_load *load, enum load_source source)
{
    struct txn *txn = load->txn;
    load->copy = (struct page_copy_read){
        .address = load->address, .block = load->block, .done = finish_copy_read};
    if (!txn->copies.read(txn->copies.context, &load->copy))
        return false;
    load->source = source;
    txn->pager.loads++;
    return true;
}

static struct page_load *attach_load(struct txn *txn, uint64_t address)
{
    struct page *page = pager_find_or_add(txn, address);
    struct page_load *load = NEW(struct page_load);
    load->txn = txn;
    load->page = page;
    load->address = address;
    load->block = allocate_io_buffer(BLOCK_BYTES);
    page->load = load;
    page->error = 0;
    pager_requeue(&txn->pager, page);
    return load;
}

static void start_load(struct page_load *load)
{
    if (!read_copy(load, FROM_COPY))
        read_disk(load);
    witness_prefetch(load->txn, load->address);
}

struct page_load *page_load_for_fetch(struct txn *txn, uint64_t address, struct page_fetch *fetch,
                                      bool awaits_span)
{
    struct page_load *load = attach_load(txn, address);
    load->fetch = fetch;
    page_fetch_note_loading(fetch);
    if (!awaits_span)
        start_load(load);
    return load;
}

void page_load_supply(struct page_load *load, const struct metadata_block *block, int result)
{
    load->source = FROM_SPAN;
    if (result == 0 && block_is_page_of(load->txn->backing, block, load->address))
        *load->block = *block;
    else
        result = -EIO;
    start_check(load, result);
}

/* Addresses come from maps, which may be wrong. */
static bool is_on_device(const struct txn *txn, uint64_t address)
{
    return address < txn->backing->device.stage->size / BLOCK_BYTES;
}

int page_await_load(struct txn *txn, uint64_t address)
{
    struct pager *pager = &txn->pager;
    struct page *page = pager_find(txn, address);
    bool takes_it_now = page && page->is_outdated && pager->takes_outdated;
    if (page && page->error && !takes_it_now &&
        loop_now(txn->loop) - page->failed_at < FAILURE_MEMORY)
        return page->error < 0 ? page->error : -EIO;
    if (!page || !page->load) {
        if (!is_on_device(txn, address))
            return report_damage(txn->backing, "a map names a node outside the pool", address);
        if (pager->loads >= pager->load_limit)
            return op_wait(txn, &pager->load_waiters);
        struct page_load *load = attach_load(txn, address);
        page = load->page;
        start_load(load);
    }
    return op_wait(txn, &page->waiters);
}

bool page_needs_load(struct txn *txn, uint64_t address)
{
    const struct page *page = pager_find(txn, address);
    if (page)
        return !page->complete && !page->load && !page->error;
    const struct dirt *delta = pager_find_dirt(txn, address);
    return delta ? !delta->starts_zeroed : is_on_device(txn, address);
}

void pager_prefetch(struct txn *txn, uint64_t address)
{
    if (txn->pager.loads < txn->pager.load_limit / 2 && page_needs_load(txn, address))
        start_load(attach_load(txn, address));
}
