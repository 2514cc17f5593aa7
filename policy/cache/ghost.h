/*
 * The ghost queue: pages that were seen lately and are not cached. An entry takes four bytes, so
 * the queue is approximate. It forgets the oldest of a small set rather than of all, times are
 * coarse, and about one stranger in 2,000 is taken for a known page.
 */
#pragma once

#include "common/base.h"

#define GHOST_ENTRIES_PER_PAGE 4

struct ghost {
    uint32_t *entries;
    uint32_t set_count;
    uint64_t time_unit;
};

struct ghost_memory {
    uint64_t age;
    uint8_t count;
};

/* Times are counts of accesses or of misses, as the caller likes. Keys must be well mixed. */
void ghost_init(struct ghost *ghost, uint32_t cache_pages);
void ghost_release(struct ghost *ghost);

/* The count is from 1 to 15. */
void ghost_remember(struct ghost *ghost, uint64_t key, uint64_t now, struct ghost_memory memory);

/* Finds and removes the key. */
bool ghost_take(struct ghost *ghost, uint64_t key, uint64_t now, struct ghost_memory *memory);

/* Gives the key's memory to another key. Returns false if it has none. */
bool ghost_rename(struct ghost *ghost, uint64_t key, uint64_t new_key, uint64_t now);

/* LARC's rule: the queue's length grows with each miss and shrinks with each hit. */
double larc_adapt_length(double length, uint32_t cache_pages, bool hit);
