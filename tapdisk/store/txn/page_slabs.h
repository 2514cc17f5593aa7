/*
 * Memory for the pager's pages. On the heap, short-lived buffers between them leave gaps that
 * waste a third as much again.
 */
#pragma once

#include <stddef.h>

#define SLAB_MAX_PAGES 4096

struct page;
struct page_slab;

/* Starts zeroed, but for `slab_pages`. */
struct page_slabs {
    size_t slab_pages;
    struct page_slab *slabs;
    size_t slab_count;
    size_t first_with_room; /* no earlier slab has any */
};

/* Returns a zeroed page. */
struct page *page_slabs_take(struct page_slabs *slabs);
void page_slabs_return(struct page_slabs *slabs, struct page *page);

/*
 * Offers each page beyond the first `kept` places to `evict`, which may return it, and then gives
 * the memory of the free places there back to the system. Earlier places are always taken first.
 */
void page_slabs_vacate(struct page_slabs *slabs, size_t kept,
                       void (*evict)(void *context, struct page *page), void *context);
void page_slabs_destroy(struct page_slabs *slabs);
