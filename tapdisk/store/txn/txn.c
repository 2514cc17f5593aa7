#include "tapdisk/store/txn/txn.h"

#include "common/memory.h"
#include "tapdisk/store/io/superblock.h"
#include "tapdisk/store/txn/txn_state.h"

#include <stdlib.h>
#include <string.h>

static void wake_waiters(void *context)
{
    journal_abandon(context);
    op_wake_blocked(context);
}

struct txn *txn_new(struct backing *backing, const struct pool_setup *setup, uint64_t page_memory)
{
    struct txn *txn = NEW(struct txn);
    txn->backing = backing;
    txn->loop = backing->loop;
    txn->rescue_name = setup->rescue_path ? setup->rescue_path : "in memory";
    backing->on_failure = (struct callback){wake_waiters, txn};
    list_init(&txn->reuse.pins);
    rescue_attach(&txn->rescue, setup->rescue, setup->rescue_bytes);
    txn_use_copies(txn, NULL);
    staging_init(txn);
    journal_init(txn);
    metadata_ops_init(txn);
    pager_init(txn, page_memory);
    checkpoint_init(txn);
    return txn;
}

static bool is_quiet(const struct txn *txn)
{
    return !txn->journal.committing && txn->checkpointer.state == CHECKPOINT_IDLE &&
           txn->pager.loads == 0 && txn->pager.checks == 0 && txn->tickets == 0 &&
           txn->fetches == 0 && staging_is_idle(txn);
}

void txn_free(struct txn *txn)
{
    txn->listener = (struct txn_listener){0};
    txn_use_copies(txn, NULL);
    checkpoint_disable(txn);
    while (!is_quiet(txn))
        loop_turn(txn->loop);
    txn->backing->on_failure = (struct callback){0};
    pager_destroy(txn);
    journal_destroy(txn);
    staging_destroy(txn);
    free(txn);
}

void txn_listen(struct txn *txn, const struct txn_listener *listener)
{
    txn->listener = *listener;
}

void txn_note_complete(struct txn *txn)
{
    rescue_publish(&txn->rescue.header->serving, 1);
}

int txn_stop(struct txn *txn, struct error *error)
{
    int result = checkpoint_stop(txn, error);
    if (result < 0)
        return result;
    struct checkpoint_record *record = &txn->backing->record;
    record->number++;
    memset(record->user.boot_id, 0, sizeof(record->user.boot_id));
    memset(record->user.rescue_path, 0, sizeof(record->user.rescue_path));
    return checkpoint_store(txn->backing, error);
}

struct page *txn_root_page(const struct txn *txn)
{
    return txn->root_page;
}

struct root_page *txn_root(const struct txn *txn)
{
    return txn->root;
}
