/*
 * Completes a page from its home block, or from the copy of that (page_copies.h):
 *
 *   read the copy, or else the disk -> verify -> ask the witness -> merge under the changed words
 */
#pragma once

#include "tapdisk/store/txn/txn.h"

/* Part of an operation: the rest of pager_get(), for a page that must be read. */
MUST_CHECK int page_await_load(struct txn *txn, uint64_t address);

/* Whether pager_prefetch() would have to read the page. */
bool page_needs_load(struct txn *txn, uint64_t address);

/*
 * These are for pager_fetch(), and tell it when the load has ended. Its addresses may be stale, so
 * a page that fails is left for pager_get() to report. A load that `awaits_span` reads nothing
 * until it is given its block.
 */
struct page_load *page_load_for_fetch(struct txn *txn, uint64_t address, struct page_fetch *fetch,
                                      bool awaits_span);
void page_load_supply(struct page_load *load, const struct metadata_block *block, int result);

/* The page no longer wants what is being read. */
void page_load_abandon(struct page_load *load);

/*
 * Part of an operation: whether the block is a page now, by the root or by its reference count.
 * That a page is in memory, or reads well, does not show this. A count that is lost says no.
 */
MUST_CHECK int page_is_live(struct txn *txn, uint64_t address, bool *is_live);
