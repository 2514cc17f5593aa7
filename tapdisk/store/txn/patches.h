/* Changes to pages, as the journal records them. Replaying a patch twice does no harm. */
#pragma once

#include "tapdisk/store/txn/pager.h"

/* Changes whole words of a page that need not have been read. */
void page_write_unread(struct txn *txn, uint64_t address, size_t offset, const void *bytes,
                       size_t size);

/* Neighbouring changes of one operation become one patch, when the operation returns. */
void patches_emit_pending(struct txn *txn);

/* Applies the commit at `position` without reading any page. Returns false if it is malformed. */
bool patches_replay(struct txn *txn, const uint8_t *bytes, size_t size, uint64_t position);

/* Takes out patches whose words a later one sets again, as totals are. Returns the new size. */
size_t patches_squeeze(uint8_t *bytes, size_t size);

/* Part of an update. From then on, a replay needs nothing of the page's home block. */
void page_journal_whole(struct txn *txn, struct page *page);
