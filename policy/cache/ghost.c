#include "policy/cache/ghost.h"

#include "common/memory.h"

#include <math.h>
#include <stdlib.h>

#define WAYS 8

/* An entry is tag, time and count, from the highest bits down. An empty one is 0. */
#define COUNT_BITS 4
#define TIME_BITS 14
#define TAG_SHIFT (COUNT_BITS + TIME_BITS)
#define COUNT_MASK ((1U << COUNT_BITS) - 1)
#define TIME_MASK ((1U << TIME_BITS) - 1)

/* Times wrap after 128 times the cache's size. A page that old may then seem young once. */
#define UNITS_PER_CACHE 128

void ghost_init(struct ghost *ghost, uint32_t cache_pages)
{
    ghost->set_count = (uint32_t)divide_up((uint64_t)cache_pages * GHOST_ENTRIES_PER_PAGE, WAYS);
    ghost->entries = allocate_zeroed(ghost->set_count, WAYS * sizeof(uint32_t));
    ghost->time_unit = divide_up(cache_pages, UNITS_PER_CACHE);
}

void ghost_release(struct ghost *ghost)
{
    free(ghost->entries);
}

static uint32_t *set_of(const struct ghost *ghost, uint64_t key)
{
    return &ghost->entries[((key >> 32) * ghost->set_count >> 32) * WAYS];
}

static uint32_t tag_of(uint64_t key)
{
    return (uint32_t)key << TAG_SHIFT;
}

static uint32_t units_since(uint32_t entry, uint64_t now_in_units)
{
    return ((uint32_t)now_in_units - (entry >> COUNT_BITS)) & TIME_MASK;
}

void ghost_remember(struct ghost *ghost, uint64_t key, uint64_t now, struct ghost_memory memory)
{
    uint32_t *set = set_of(ghost, key);
    uint64_t now_in_units = now / ghost->time_unit;
    unsigned oldest = 0;
    for (unsigned way = 1; way < WAYS && set[oldest] != 0; way++)
        if (set[way] == 0 ||
            units_since(set[way], now_in_units) > units_since(set[oldest], now_in_units))
            oldest = way;

    uint64_t age_in_units = min_u64(memory.age / ghost->time_unit, TIME_MASK / 2);
    uint32_t time = (uint32_t)(now_in_units - age_in_units) & TIME_MASK;
    set[oldest] = tag_of(key) | time << COUNT_BITS | memory.count;
}

bool ghost_take(struct ghost *ghost, uint64_t key, uint64_t now, struct ghost_memory *memory)
{
    uint32_t *set = set_of(ghost, key);
    for (unsigned way = 0; way < WAYS; way++) {
        if (set[way] == 0 || (set[way] ^ tag_of(key)) >> TAG_SHIFT != 0)
            continue;
        memory->age = units_since(set[way], now / ghost->time_unit) * ghost->time_unit;
        memory->count = (uint8_t)(set[way] & COUNT_MASK);
        set[way] = 0;
        return true;
    }
    return false;
}

bool ghost_rename(struct ghost *ghost, uint64_t key, uint64_t new_key, uint64_t now)
{
    struct ghost_memory memory;
    if (!ghost_take(ghost, key, now, &memory))
        return false;
    ghost_remember(ghost, new_key, now, memory);
    return true;
}

double larc_adapt_length(double length, uint32_t cache_pages, bool hit)
{
    double size = cache_pages;
    if (hit)
        return fmax(0.1 * size, length - size / (size - length));
    return fmin(0.9 * size, length + size / length);
}
