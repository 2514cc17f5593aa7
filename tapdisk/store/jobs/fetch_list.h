/* The pages that a job will need, handed to pager_fetch() in physical order, a turn at a time. */
#pragma once

#include "tapdisk/store/jobs/job.h"

/* It starts zeroed. */
struct fetch_list {
    uint64_t *addresses;
    size_t count;
    size_t capacity;
    size_t taken;
};

void fetch_list_destroy(struct fetch_list *list);
void fetch_list_clear(struct fetch_list *list);

/* Returns the page if it is in memory, and otherwise lists it. */
const struct page *fetch_list_want(struct fetch_list *list, struct txn *txn, uint64_t address);

bool fetch_list_has_more(const struct fetch_list *list);

/* Fetches a turn's worth, and must not be changed until `done`. Returns false if none is left. */
bool fetch_list_start(struct fetch_list *list, const struct background_job *job,
                      struct page_fetch *fetch, void (*done)(struct page_fetch *fetch));
