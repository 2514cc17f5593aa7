#include "tapdisk/store/txn/pager.h"

#include "common/memory.h"
#include "tapdisk/store/txn/page_load.h"
#include "tapdisk/store/txn/txn_state.h"

#include <stdlib.h>
#include <string.h>

#define MIN_PAGES 48
#define MAX_LOADS 256

void pager_init(struct txn *txn, uint64_t memory)
{
    struct pager *pager = &txn->pager;
    pager->capacity = max_u64(memory / (sizeof(struct page) + 4 * sizeof(void *)), MIN_PAGES);
    /* A replay also dirties pages that had gone home, at most as many again. All must fit. */
    pager->dirty_limit = pager->capacity * 7 / 16;
    pager->slabs.slab_pages = min_u64(pager->capacity / 8, SLAB_MAX_PAGES);
    pager->load_limit = min_u64(pager->capacity / 16, MAX_LOADS);
    while (UINT64_C(1) << pager->bucket_bits < pager->capacity)
        pager->bucket_bits++;
    pager->buckets = allocate_zeroed((size_t)1 << pager->bucket_bits, sizeof(struct page *));
    list_init(&pager->clean);
    list_init(&pager->dirty);
    list_init(&pager->load_waiters);
    list_init(&pager->pending);
}

void pager_destroy(struct txn *txn)
{
    struct pager *pager = &txn->pager;
    for (size_t i = 0; i < (size_t)1 << pager->bucket_bits; i++) {
        for (struct page *page = pager->buckets[i]; page; page = page->next_in_bucket) {
            free(page->known_words);
            free(page->memo);
        }
    }
    page_slabs_destroy(&pager->slabs);
    free(pager->buckets);
}

static struct page **link_to(const struct pager *pager, uint64_t address)
{
    uint64_t hash = address * UINT64_C(0x9e3779b97f4a7c15);
    struct page **link = &pager->buckets[hash >> (64 - pager->bucket_bits)];
    while (*link && (*link)->address != address)
        link = &(*link)->next_in_bucket;
    return link;
}

struct page *pager_find(const struct txn *txn, uint64_t address)
{
    return *link_to(&txn->pager, address);
}

bool pager_knows(const struct txn *txn, uint64_t address)
{
    return pager_find(txn, address);
}

struct page *pager_peek(const struct txn *txn, uint64_t address)
{
    struct page *page = pager_find(txn, address);
    return page && page->complete ? page : NULL;
}

struct page *pager_find_or_add(struct txn *txn, uint64_t address)
{
    struct page **link = link_to(&txn->pager, address);
    if (!*link) {
        struct page *page = page_slabs_take(&txn->pager.slabs);
        page->address = address;
        list_init(&page->waiters);
        *link = page;
        txn->pager.count++;
    }
    return *link;
}

/* Puts the page last in line for eviction, if nothing holds it. */
void pager_requeue(struct pager *pager, struct page *page)
{
    if (page->dirty)
        return;
    list_remove(&page->link);
    if (!page->being_written && !page->pinned && !page->load)
        list_append(&pager->clean, &page->link);
}

void pager_pin(struct txn *txn, struct page *page)
{
    txn->pager.count--;
    page->pinned = true;
    if (!page->dirty)
        list_remove(&page->link);
}

void pager_mark_dirty(struct txn *txn, struct page *page, uint64_t position)
{
    if (page->dirty)
        return;
    page->dirty = true;
    page->dirtied_at = position;
    list_remove(&page->link);
    list_append(&txn->pager.dirty, &page->link);
    txn->pager.dirty_count++;
}

void pager_mark_restored(struct txn *txn, struct page *page)
{
    pager_mark_dirty(txn, page, txn->journal.open_position);
}

void pager_mark_clean(struct txn *txn, struct page *page)
{
    if (!page->dirty)
        return;
    page->dirty = false;
    page->is_witnessed = false;
    txn->pager.dirty_count--;
    pager_requeue(&txn->pager, page);
}

void pager_end_writing(struct txn *txn, struct page *page)
{
    page->being_written = false;
    pager_requeue(&txn->pager, page);
}

/* Ends the wait for what the home block holds. */
static void forget_home(struct txn *txn, struct page *page)
{
    if (page->load)
        page_load_abandon(page->load);
    page->load = NULL;
    free(page->known_words);
    page->known_words = NULL;
    loop_wake_all(txn->loop, &page->waiters);
}

void pager_zero(struct txn *txn, struct page *page)
{
    forget_home(txn, page);
    memset(&page->payload, 0, sizeof(page->payload));
    page->complete = true;
    page->error = 0;
}

void pager_remove(struct txn *txn, struct page *page)
{
    forget_home(txn, page);
    pager_mark_clean(txn, page);
    list_remove(&page->link);
    list_remove(&page->pending_link);
    free(page->memo);
    *link_to(&txn->pager, page->address) = page->next_in_bucket;
    txn->pager.count--;
    page_slabs_return(&txn->pager.slabs, page);
}

void pager_trim(struct txn *txn)
{
    struct pager *pager = &txn->pager;
    /* A run with more memory may have left more dirty pages than fit. Operations still need room.
     */
    uint64_t excess = pager->dirty_count - min_u64(pager->dirty_count, pager->capacity * 5 / 8);
    while (pager->count + pager->lent > pager->capacity + excess && !list_is_empty(&pager->clean))
        pager_remove(txn, CONTAINER_OF(list_pop(&pager->clean), struct page, link));
}

static void merge_home(struct page *page, const union payload *home)
{
    if (!page->known_words) {
        page->payload = *home;
        return;
    }
    for (unsigned i = 0; i < PAYLOAD_WORDS; i++)
        if (!(page->known_words[i / 64] >> (i % 64) & 1))
            page->payload.words[i] = home->words[i];
}

void pager_complete(struct txn *txn, struct page *page, const union payload *home)
{
    merge_home(page, home);
    page->complete = true;
    page->error = 0;
    forget_home(txn, page);
}

int pager_get(struct txn *txn, uint64_t address, struct page **result)
{
    struct page *page = pager_find(txn, address);
    if (!page || !page->complete)
        return page_await_load(txn, address, page);
    pager_requeue(&txn->pager, page);
    *result = page;
    return 0;
}

void pager_cool(struct txn *txn, struct page *page)
{
    if (page->dirty || !list_is_linked(&page->link))
        return;
    list_remove(&page->link);
    list_prepend(&txn->pager.clean, &page->link);
}

void pager_readdress(struct txn *txn, struct page *page, uint64_t address)
{
    *link_to(&txn->pager, page->address) = page->next_in_bucket;
    page->address = address;
    page->next_in_bucket = NULL;
    *link_to(&txn->pager, address) = page;
}

static void evict_if_clean(void *txn, struct page *page)
{
    if (!page->dirty && list_is_linked(&page->link))
        pager_remove(txn, page);
}

uint64_t pager_lend(struct txn *txn, uint64_t bytes)
{
    struct pager *pager = &txn->pager;
    assert(!txn->ops.current);
    uint64_t most = min_u64(pager->capacity * 3 / 8, pager->capacity - MIN_PAGES);
    uint64_t pages = min_u64(bytes / sizeof(struct page), most - pager->lent);
    pager->lent += pages;
    page_slabs_vacate(&pager->slabs, pager->capacity - pager->lent, evict_if_clean, txn);
    pager_trim(txn);
    return pages * sizeof(struct page);
}

void pager_reclaim(struct txn *txn, uint64_t bytes)
{
    txn->pager.lent -= bytes / sizeof(struct page);
}

void pager_forget_from(struct txn *txn, uint64_t end_address)
{
    LIST_EACH (link, &txn->pager.clean) {
        struct page *page = CONTAINER_OF(link, struct page, link);
        if (page->address >= end_address)
            pager_remove(txn, page);
    }
}

void pager_take_outdated(struct txn *txn)
{
    txn->pager.takes_outdated = true;
}

bool pager_found_outdated(const struct txn *txn, uint64_t address)
{
    const struct page *page = pager_find(txn, address);
    return page && page->error && page->is_outdated;
}

void pager_forget_changes(struct txn *txn, bool (*is_no_page)(void *context, uint64_t address),
                          void *context)
{
    LIST_EACH (link, &txn->pager.dirty) {
        struct page *page = CONTAINER_OF(link, struct page, link);
        if (is_no_page(context, page->address))
            pager_remove(txn, page);
    }
}
