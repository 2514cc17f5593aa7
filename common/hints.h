/*
 * A table of fixed size from 64-bit keys to addresses, 8 bytes an entry, that forgets the least
 * recently used of each bucket. It keeps only part of a key, so every answer must be verified.
 */
#pragma once

#include "common/base.h"

#define HINT_ADDRESS_BITS 40

/* A key with this bit yields to those without, and is found under either form. */
#define HINT_WEAK UINT64_C(1)

struct hints {
    void *memory;
    uint64_t *slots;
    uint64_t capacity;
    uint64_t count;
};

void hints_init(struct hints *hints, uint64_t capacity);
void hints_destroy(struct hints *hints);

/* Says that the key will be looked up soon. */
void hints_prefetch(const struct hints *hints, uint64_t key);

/* Returns 0 if there is none. */
uint64_t hints_find(const struct hints *hints, uint64_t key);

/* Makes it the most recent. Returns false if it was there, and among the recent, already. */
bool hints_add(struct hints *hints, uint64_t key, uint64_t address);

/*
 * Makes it the least recent, unless the key is known or its bucket is full of entries that do not
 * yield to it. Returns whether it did.
 */
bool hints_add_old(struct hints *hints, uint64_t key, uint64_t address);
void hints_remove(struct hints *hints, uint64_t key);

/* For going through the slots, from 0 to the capacity. A vacant one has the address 0. */
static inline uint64_t hints_address_at(const struct hints *hints, uint64_t slot)
{
    return hints->slots[slot] & ((UINT64_C(1) << HINT_ADDRESS_BITS) - 1);
}

void hints_set_address_at(struct hints *hints, uint64_t slot, uint64_t address);

/*
 * A key that stands for the slot's own. It does so in a table of any size if `likely_top` is that
 * key's upper half, and otherwise surely only in one of this size.
 */
uint64_t hints_key_at(const struct hints *hints, uint64_t slot, uint32_t likely_top);
