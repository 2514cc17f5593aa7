#include "tapdisk/store/txn/pager.h"

#include "common/memory.h"
#include "tapdisk/store/txn/page_load.h"
#include "tapdisk/store/txn/txn_state.h"

#include <malloc.h>
#include <stdlib.h>
#include <string.h>

#define MIN_PAGES 48
#define MAX_LOADS 256

/* One update of a deep map needs these at once, beside the few that a small checkpoint holds. */
#define WORKING_PAGES 32

/* Each page has up to two buckets, and the deltas' table takes up to eight for it. */
#define BUCKET_BYTES_PER_PAGE (10 * sizeof(void *))

#define DELTA_ROOM_STEPS 64
#define WORTH_TRIMMING_HEAP (4 * MIB)

/* A replay also dirties pages that had gone home, about as many again. All should fit. */
static void limit_dirt(struct pager *pager)
{
    pager->dirty_limit = (pager->capacity - pager->lent) * 7 / 16 * BULKY_WEIGHT;
}

void pager_init(struct txn *txn, uint64_t memory)
{
    struct pager *pager = &txn->pager;
    pager->capacity = max_u64(memory / (sizeof(struct page) + BUCKET_BYTES_PER_PAGE), MIN_PAGES);
    limit_dirt(pager);
    pager->slabs.slab_pages = min_u64(pager->capacity / 8, SLAB_MAX_PAGES);
    pager->load_limit = min_u64(pager->capacity / 16, MAX_LOADS);
    while (UINT64_C(1) << pager->bucket_bits < pager->capacity)
        pager->bucket_bits++;
    pager->buckets = allocate_zeroed((size_t)1 << pager->bucket_bits, sizeof(struct page *));
    page_deltas_init(&pager->deltas, memory);
    list_init(&pager->evictable);
    list_init(&pager->dirty);
    list_init(&pager->load_waiters);
    list_init(&pager->pending);
}

void pager_destroy(struct txn *txn)
{
    struct pager *pager = &txn->pager;
    for (size_t i = 0; i < (size_t)1 << pager->bucket_bits; i++)
        for (struct page *page = pager->buckets[i]; page; page = page->next_in_bucket)
            free(page->memo);
    page_deltas_destroy(&pager->deltas);
    page_slabs_destroy(&pager->slabs);
    free(pager->buckets);
}

static struct page **link_to(const struct pager *pager, uint64_t address)
{
    struct page **link = &pager->buckets[page_bucket(address, pager->bucket_bits)];
    while (*link && (*link)->address != address)
        link = &(*link)->next_in_bucket;
    return link;
}

struct page *pager_find(const struct txn *txn, uint64_t address)
{
    return *link_to(&txn->pager, address);
}

const struct dirt *pager_find_dirt(const struct txn *txn, uint64_t address)
{
    const struct page *page = pager_find(txn, address);
    if (!page)
        return page_deltas_find(&txn->pager.deltas, address);
    return page->dirty ? &page->dirt : NULL;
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

static bool is_bulky(const struct page *page)
{
    return page->dirt.weight == BULKY_WEIGHT;
}

void pager_requeue(struct pager *pager, struct page *page)
{
    list_remove(&page->link);
    if (!page->being_written && !page->pinned && !page->load && !is_bulky(page))
        list_append(&pager->evictable, &page->link);
}

struct page *pager_find_or_add(struct txn *txn, uint64_t address)
{
    struct pager *pager = &txn->pager;
    struct page **link = link_to(pager, address);
    if (*link)
        return *link;
    struct page *page = *link = page_slabs_take(&pager->slabs);
    page->address = address;
    list_init(&page->waiters);
    pager->count++;
    struct dirt *delta = page_deltas_find(&pager->deltas, address);
    if (delta) {
        pager->dirty_weight -= delta->weight;
        page_deltas_give_to(&pager->deltas, delta, page);
        pager->dirty_weight += page->dirt.weight;
    }
    pager_requeue(pager, page);
    return page;
}

/* Kept apart, so that pager_get() saves no registers for it. */
__attribute__((noinline)) static int get_absent(struct txn *txn, uint64_t address,
                                                struct page **result)
{
    const struct dirt *dirt = pager_find_dirt(txn, address);
    if (!dirt || !dirt->starts_zeroed)
        return page_await_load(txn, address);
    *result = pager_find_or_add(txn, address);
    return 0;
}

int pager_get(struct txn *txn, uint64_t address, struct page **result)
{
    struct page *page = pager_find(txn, address);
    if (!page || !page->complete)
        return get_absent(txn, address, result);
    /* A write gets the same few pages many times, and a mark costs less than a move. */
    if (page->dirty) {
        page->was_used = true;
    } else {
        page->is_for_checkpoint = false;
        pager_requeue(&txn->pager, page);
    }
    *result = page;
    return 0;
}

void pager_cool(struct txn *txn, struct page *page)
{
    if (!list_is_linked(&page->link))
        return;
    page->was_used = false;
    list_remove(&page->link);
    list_prepend(&txn->pager.evictable, &page->link);
}

void pager_pin(struct txn *txn, struct page *page)
{
    txn->pager.count--;
    page->pinned = true;
    list_remove(&page->link);
}

static void make_bulky(struct pager *pager, struct page *page)
{
    if (is_bulky(page))
        return;
    pager->dirty_weight += BULKY_WEIGHT - page->dirt.weight;
    pager->bulky_count++;
    page->dirt.weight = BULKY_WEIGHT;
    list_remove(&page->link);
}

static void enlist_dirt(struct pager *pager, struct dirt *dirt, uint64_t position)
{
    dirt->since = position;
    list_append(&pager->dirty, &dirt->link);
    pager->dirty_count++;
    pager->dirty_weight += dirt->weight;
}

void pager_mark_dirty(struct txn *txn, struct page *page, uint64_t position)
{
    if (!page->dirty) {
        page->dirty = true;
        page->dirt = (struct dirt){.address = page->address, .weight = DELTA_BASE_BYTES};
        enlist_dirt(&txn->pager, &page->dirt, position);
        if (txn->pager.avoids_deltas)
            make_bulky(&txn->pager, page);
    }
    page->dirt.until = position;
}

void pager_note_words(struct txn *txn, struct page *page, size_t first, size_t count)
{
    if (!page_mark_words(page, first, count) || is_bulky(page))
        return;
    if (page->dirt.weight + DELTA_RUN_BYTES(count) > DELTA_MAX_BYTES) {
        make_bulky(&txn->pager, page);
        return;
    }
    page->dirt.weight += (uint16_t)DELTA_RUN_BYTES(count);
    txn->pager.dirty_weight += DELTA_RUN_BYTES(count);
}

/* Returns false if the delta would grow too large. Its page may well not, if words repeat. */
static bool write_to_delta(struct pager *pager, uint64_t address, size_t first, size_t count,
                           const void *words, uint64_t position)
{
    struct dirt *delta = page_deltas_find(&pager->deltas, address);
    if ((delta ? delta->weight : DELTA_BASE_BYTES) + DELTA_RUN_BYTES(count) > DELTA_MAX_BYTES)
        return false;
    if (!delta) {
        delta = page_deltas_add(&pager->deltas, address);
        enlist_dirt(pager, delta, position);
    }
    delta->until = position;
    page_deltas_append(&pager->deltas, delta, first, count, words);
    pager->dirty_weight += DELTA_RUN_BYTES(count);
    return true;
}

void pager_write_words(struct txn *txn, uint64_t address, size_t first, size_t count,
                       const void *words, uint64_t position)
{
    struct page *page = pager_find(txn, address);
    if (!page && write_to_delta(&txn->pager, address, first, count, words, position))
        return;
    page = page ? page : pager_find_or_add(txn, address);
    page->was_used = true;
    pager_mark_dirty(txn, page, position);
    memcpy(&page->payload.words[first], words, count * sizeof(uint32_t));
    pager_note_words(txn, page, first, count);
}

void pager_mark_restored(struct txn *txn, struct page *page)
{
    pager_mark_dirty(txn, page, txn->journal.open_position);
    make_bulky(&txn->pager, page);
}

void pager_mark_clean(struct txn *txn, struct page *page)
{
    struct pager *pager = &txn->pager;
    if (!page->dirty)
        return;
    pager->dirty_count--;
    pager->dirty_weight -= page->dirt.weight;
    pager->bulky_count -= is_bulky(page);
    list_remove(&page->dirt.link);
    page->dirty = page->was_used = false;
    page->dirt = (struct dirt){0};
    memset(page->changed_words, 0, sizeof(page->changed_words));
    pager_requeue(pager, page);
}

struct page *pager_begin_writing(struct txn *txn, uint64_t address)
{
    bool is_absent = !pager_find(txn, address);
    struct page *page = pager_find_or_add(txn, address);
    page->is_for_checkpoint = is_absent;
    page->being_written = true;
    list_remove(&page->link);
    return page;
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
    loop_wake_all(txn->loop, &page->waiters);
}

static void mark_complete(struct txn *txn, struct page *page)
{
    page->complete = true;
    page->error = 0;
    forget_home(txn, page);
    pager_requeue(&txn->pager, page);
}

void pager_zero(struct txn *txn, struct page *page, uint64_t position)
{
    memset(&page->payload, 0, sizeof(page->payload));
    memset(page->changed_words, 0, sizeof(page->changed_words));
    pager_mark_dirty(txn, page, position);
    page->dirt.starts_zeroed = true;
    mark_complete(txn, page);
}

void pager_complete(struct txn *txn, struct page *page, const union payload *home)
{
    for (size_t first = 0; first < PAYLOAD_WORDS; first += 64) {
        size_t end = min_u64(first + 64, PAYLOAD_WORDS);
        if (page->changed_words[first / 64] == 0) {
            memcpy(&page->payload.words[first], &home->words[first],
                   (end - first) * sizeof(uint32_t));
            continue;
        }
        for (size_t i = first; i < end; i++)
            if (!page_word_is_changed(page, i))
                page->payload.words[i] = home->words[i];
    }
    mark_complete(txn, page);
}

void pager_readdress(struct txn *txn, struct page *page, uint64_t address)
{
    *link_to(&txn->pager, page->address) = page->next_in_bucket;
    page->address = address;
    page->next_in_bucket = NULL;
    *link_to(&txn->pager, address) = page;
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

static void evict(void *context, struct page *page)
{
    struct txn *txn = context;
    struct pager *pager = &txn->pager;
    if (!list_is_linked(&page->link))
        return;
    if (page->dirty) {
        pager->dirty_weight -= page->dirt.weight;
        pager->dirty_weight += page_deltas_take_from(&pager->deltas, page)->weight;
    }
    pager_remove(txn, page);
}

/* A run with more memory may have left more dirty pages than fit. Operations still need room. */
static uint64_t page_room(const struct pager *pager)
{
    uint64_t own = pager->capacity - pager->lent;
    return max_u64(own - min_u64(own, pager->delta_room),
                   pager->bulky_count + max_u64(own * 3 / 8, WORKING_PAGES));
}

/* Pages and deltas lie in different memory, so the one must give back what the other takes. */
static void fit_delta_room(struct txn *txn)
{
    struct pager *pager = &txn->pager;
    uint64_t old_room = pager->delta_room;
    pager->delta_room = round_up(pager->deltas.bytes / sizeof(struct page),
                                 divide_up(pager->capacity, DELTA_ROOM_STEPS));
    if (pager->delta_room > old_room)
        page_slabs_vacate(&pager->slabs, page_room(pager), evict, txn);
    else if ((old_room - pager->delta_room) * sizeof(struct page) >= WORTH_TRIMMING_HEAP)
        malloc_trim(0);
}

void pager_trim(struct txn *txn)
{
    struct pager *pager = &txn->pager;
    uint64_t delta_pages = pager->deltas.bytes / sizeof(struct page);
    if (delta_pages > pager->delta_room || delta_pages < pager->delta_room / 2)
        fit_delta_room(txn);
    while (pager->count > page_room(pager) && !list_is_empty(&pager->evictable)) {
        struct page *page = CONTAINER_OF(pager->evictable.next, struct page, link);
        if (page->was_used) {
            page->was_used = false;
            pager_requeue(pager, page);
        } else {
            evict(txn, page);
        }
    }
}

uint64_t pager_lend(struct txn *txn, uint64_t bytes)
{
    struct pager *pager = &txn->pager;
    assert(!txn->ops.current);
    uint64_t most = min_u64(pager->capacity * 3 / 8, pager->capacity - MIN_PAGES);
    uint64_t pages = min_u64(bytes / sizeof(struct page), most - pager->lent);
    pager->lent += pages;
    limit_dirt(pager);
    page_slabs_vacate(&pager->slabs, page_room(pager), evict, txn);
    pager_trim(txn);
    return pages * sizeof(struct page);
}

void pager_reclaim(struct txn *txn, uint64_t bytes)
{
    txn->pager.lent -= bytes / sizeof(struct page);
    limit_dirt(&txn->pager);
}

void pager_forget_from(struct txn *txn, uint64_t end_address)
{
    LIST_EACH (link, &txn->pager.evictable) {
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
        uint64_t address = CONTAINER_OF(link, struct dirt, link)->address;
        if (is_no_page(context, address))
            pager_remove(txn, pager_find_or_add(txn, address));
    }
}
