#include "tapdisk/store/jobs/fetch_list.h"

#include "common/compare.h"
#include "common/memory.h"

#include <stdlib.h>

/* A turn's worth: on a hard disk about a tenth of a second beside guests. */
#define SHORT_TURN_SEEKS 12
#define SHORT_TURN_LEAST_BYTES MIB
#define LONG_TURN_FACTOR 10

/* Pages are mostly asked for again soon, so looking back this far finds most repeats. */
#define RECENT_ADDRESSES 4

void fetch_list_destroy(struct fetch_list *list)
{
    free(list->addresses);
    *list = (struct fetch_list){0};
}

void fetch_list_clear(struct fetch_list *list)
{
    list->count = list->taken = 0;
}

const struct page *fetch_list_want(struct fetch_list *list, struct txn *txn, uint64_t address)
{
    const struct page *page = pager_peek(txn, address);
    if (page)
        return page;
    for (size_t i = 1; i <= min_u64(list->count, RECENT_ADDRESSES); i++)
        if (list->addresses[list->count - i] == address)
            return NULL;
    if (list->count == list->capacity) {
        list->capacity = 2 * list->capacity + 64;
        list->addresses = reallocate(list->addresses, list->capacity, sizeof(*list->addresses));
    }
    list->addresses[list->count++] = address;
    return NULL;
}

bool fetch_list_has_more(const struct fetch_list *list)
{
    return list->taken < list->count;
}

bool fetch_list_start(struct fetch_list *list, const struct background_job *job,
                      struct page_fetch *fetch, void (*done)(struct page_fetch *fetch))
{
    if (!fetch_list_has_more(list))
        return false;
    if (list->taken == 0)
        qsort(list->addresses, list->count, sizeof(*list->addresses), compare_u64);
    uint64_t seek_bytes = scheduler_seek_bytes(job->jobs->backing->device.scheduler);
    uint64_t most = max_u64(SHORT_TURN_SEEKS * seek_bytes, SHORT_TURN_LEAST_BYTES) *
                    (job_gives_way(job) ? 1 : LONG_TURN_FACTOR);
    uint64_t *first = list->addresses + list->taken;
    size_t count = 1;
    for (uint64_t cost = seek_bytes; list->taken + count < list->count && cost < most; count++)
        cost += min_u64((first[count] - first[count - 1]) * BLOCK_BYTES, seek_bytes + BLOCK_BYTES);
    list->taken += count;
    *fetch =
        (struct page_fetch){.addresses = first, .count = count, .done = done, .long_spans = true};
    pager_fetch(job->jobs->txn, fetch);
    return true;
}
