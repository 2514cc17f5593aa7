#include "tapdisk/store/txn/home_audit.h"

#include "common/memory.h"
#include "tapdisk/store/io/verified_read.h"
#include "tapdisk/store/txn/page_fetch.h"
#include "tapdisk/store/txn/page_load.h"
#include "tapdisk/store/txn/txn_state.h"

#include <inttypes.h>
#include <stdlib.h>

struct home_audit {
    struct metadata_op op;
    struct page_fetch *fetch;
    uint64_t address;
    bool is_damaged; /* and not just beside a bad sector, or written meanwhile */
};

bool home_audit_applies(struct txn *txn, uint64_t address)
{
    const struct page *page = pager_peek(txn, address);
    return page && !page->being_written && !page->dirt.starts_zeroed &&
           page->dirt.weight != BULKY_WEIGHT;
}

static bool agrees(const struct page *page, const union payload *home)
{
    for (size_t i = 0; i < PAYLOAD_WORDS; i++)
        if (page->payload.words[i] != home->words[i] && !page_word_is_changed(page, i))
            return false;
    return true;
}

/* The page may be left over from a block that has been freed, and holds data by now. */
static int restore_home(struct metadata_op *op)
{
    struct home_audit *audit = CONTAINER_OF(op, struct home_audit, op);
    struct txn *txn = op->txn;
    struct backing *backing = txn->backing;
    bool is_live = false;
    int result = op_admit(txn);
    if (!result)
        result = page_is_live(txn, audit->address, &is_live);
    if (result || !is_live || !home_audit_applies(txn, audit->address))
        return result;
    page_journal_whole(txn, pager_find(txn, audit->address));
    backing->checksum_errors += audit->is_damaged;
    if (audit->is_damaged && backing_may_log(backing))
        log_warning("pool %s: restored a page of metadata (block %" PRIu64 " of %s) from memory",
                    backing->pool_name, audit->address, backing->device.name);
    return 0;
}

static void finish_audit(struct metadata_op *op, int result)
{
    struct home_audit *audit = CONTAINER_OF(op, struct home_audit, op);
    (void)result;
    page_fetch_note_loaded(audit->fetch);
    free(audit);
}

/* The page may have gone home, or been dropped, while this waited for room. */
static int journal_restored(struct metadata_op *op)
{
    uint64_t address = CONTAINER_OF(op, struct home_audit, op)->address;
    int result = op_admit(op->txn);
    struct page *page = pager_peek(op->txn, address);
    if (!result && page && page->dirty)
        page_journal_whole(op->txn, page);
    return result;
}

static struct home_audit *audit_new(uint64_t address, struct page_fetch *fetch)
{
    struct home_audit *audit = NEW(struct home_audit);
    audit->fetch = fetch;
    audit->address = address;
    page_fetch_note_loading(fetch);
    return audit;
}

void home_audit_keep_restored(struct txn *txn, uint64_t address, struct page_fetch *fetch)
{
    op_start(txn, &audit_new(address, fetch)->op, journal_restored, finish_audit);
}

void home_audit_start(struct txn *txn, uint64_t address, const struct metadata_block *block,
                      uint64_t checkpoint, struct page_fetch *fetch)
{
    if (!home_audit_applies(txn, address) ||
        (block && block_is_page_of(txn->backing, block, address) &&
         agrees(pager_find(txn, address), &block->payload)))
        return;
    struct home_audit *audit = audit_new(address, fetch);
    audit->is_damaged = block && txn->backing->record.number == checkpoint &&
                        txn->checkpointer.state != CHECKPOINT_RECORDING;
    op_start(txn, &audit->op, restore_home, finish_audit);
}
