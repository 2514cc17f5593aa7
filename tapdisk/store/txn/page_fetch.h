/* Reads many pages in physical order. txn.h has the calls that other layers use. */
#pragma once

#include "tapdisk/store/txn/txn.h"

/* From now on it needs no turns. It does nothing after `done`. */
void page_fetch_hurry(struct page_fetch *fetch);

/* It does not end between these two. */
void page_fetch_note_loading(struct page_fetch *fetch);
void page_fetch_note_loaded(struct page_fetch *fetch);

/* A request this long loses little of its time to its seek. It is between 1 and 4 MiB. */
uint64_t long_request_blocks(const struct txn *txn);
