/*
 * Compares a home block with its page in memory. A page that is much used never leaves memory, and
 * may have come from a copy, so nothing else would notice that its home has gone bad.
 */
#pragma once

#include "tapdisk/store/txn/txn.h"

/* Whether the page is in memory, and will need its home block once it has left. */
bool home_audit_applies(struct txn *txn, uint64_t address);

/*
 * `block` is what a read gave that began while `checkpoint` was the last recorded one, or NULL if
 * that failed. If it is bad, the page is journalled whole, and a checkpoint writes it again.
 */
void home_audit_start(struct txn *txn, uint64_t address, const struct metadata_block *block,
                      uint64_t checkpoint, struct page_fetch *fetch);

/* Journals a page that was restored from its copy, since a crash voids the copies. */
void home_audit_keep_restored(struct txn *txn, uint64_t address, struct page_fetch *fetch);
