/* Reads many pages in physical order. txn.h has the calls that other layers use. */
#pragma once

#include "tapdisk/store/txn/txn.h"

/* From now on it needs no turns. It does nothing after `done`. */
void page_fetch_hurry(struct page_fetch *fetch);

void page_fetch_note_loaded(struct page_fetch *fetch);

/* For qsort(). */
int compare_page_addresses(const void *left, const void *right);
