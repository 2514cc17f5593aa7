#include "tapdisk/store/txn/page_slabs.h"

#include "common/memory.h"
#include "tapdisk/store/txn/pager.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(memory, size)
#define ASAN_UNPOISON_MEMORY_REGION(memory, size)
#endif

#define SYSTEM_PAGE_BYTES 4096

struct page_slab {
    struct page *pages;
    uint64_t taken[SLAB_MAX_PAGES / 64]; /* a bitmap */
    size_t taken_count;
    size_t touched; /* the system has no memory for later places */
};

static bool is_taken(const struct page_slab *slab, size_t index)
{
    return slab->taken[index / 64] >> (index % 64) & 1;
}

static struct page_slab *slab_with_room(struct page_slabs *slabs)
{
    while (slabs->first_with_room < slabs->slab_count &&
           slabs->slabs[slabs->first_with_room].taken_count == slabs->slab_pages)
        slabs->first_with_room++;
    if (slabs->first_with_room == slabs->slab_count) {
        slabs->slabs = reallocate(slabs->slabs, ++slabs->slab_count, sizeof(struct page_slab));
        slabs->slabs[slabs->first_with_room] =
            (struct page_slab){.pages = allocate_table(slabs->slab_pages * sizeof(struct page))};
    }
    return &slabs->slabs[slabs->first_with_room];
}

struct page *page_slabs_take(struct page_slabs *slabs)
{
    struct page_slab *slab = slab_with_room(slabs);
    size_t word = 0;
    while (slab->taken[word] == UINT64_MAX)
        word++;
    size_t index = word * 64 + (size_t)__builtin_ctzll(~slab->taken[word]);
    slab->taken[word] |= UINT64_C(1) << (index % 64);
    slab->taken_count++;
    slab->touched = max_u64(slab->touched, index + 1);

    struct page *page = &slab->pages[index];
    ASAN_UNPOISON_MEMORY_REGION(page, sizeof(*page));
    memset(page, 0, sizeof(*page));
    page->slab = (uint32_t)slabs->first_with_room;
    return page;
}

void page_slabs_return(struct page_slabs *slabs, struct page *page)
{
    struct page_slab *slab = &slabs->slabs[page->slab];
    size_t index = (size_t)(page - slab->pages);
    slab->taken[index / 64] &= ~(UINT64_C(1) << (index % 64));
    slab->taken_count--;
    slabs->first_with_room = min_u64(slabs->first_with_room, page->slab);
    ASAN_POISON_MEMORY_REGION(page, sizeof(*page));
}

static void give_back(struct page *first, size_t count)
{
    size_t skipped = -(uintptr_t)first % SYSTEM_PAGE_BYTES;
    size_t size = count * sizeof(*first);
    if (size >= skipped + SYSTEM_PAGE_BYTES)
        madvise((uint8_t *)first + skipped, round_down(size - skipped, SYSTEM_PAGE_BYTES),
                MADV_DONTNEED);
}

void page_slabs_vacate(struct page_slabs *slabs, size_t kept,
                       void (*evict)(void *context, struct page *page), void *context)
{
    for (size_t i = kept / slabs->slab_pages; i < slabs->slab_count; i++) {
        struct page_slab *slab = &slabs->slabs[i];
        size_t free_from = kept - min_u64(kept, i * slabs->slab_pages);
        for (size_t index = free_from; index < slab->touched; index++) {
            if (is_taken(slab, index))
                evict(context, &slab->pages[index]);
            if (is_taken(slab, index)) {
                give_back(&slab->pages[free_from], index - free_from);
                free_from = index + 1;
            }
        }
        if (free_from < slab->touched) {
            give_back(&slab->pages[free_from], slab->touched - free_from);
            slab->touched = free_from;
        }
    }
}

void page_slabs_destroy(struct page_slabs *slabs)
{
    for (size_t i = 0; i < slabs->slab_count; i++)
        free(slabs->slabs[i].pages);
    free(slabs->slabs);
}
