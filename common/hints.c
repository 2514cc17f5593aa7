#include "common/hints.h"

#include "common/memory.h"

#include <stdlib.h>
#include <string.h>

/*
 * A slot is an address under the key's low 24 bits. A bucket has its slots most recent first, and
 * the empty ones last.
 */
#define WAYS 8
#define ADDRESS_MASK ((UINT64_C(1) << HINT_ADDRESS_BITS) - 1)
#define WEAK_SLOT (HINT_WEAK << HINT_ADDRESS_BITS)
#define TAG_MASK (~ADDRESS_MASK & ~WEAK_SLOT)

#define BUCKET_BYTES (WAYS * sizeof(uint64_t))

void hints_init(struct hints *hints, uint64_t capacity)
{
    *hints = (struct hints){.capacity = clamp_u64(capacity / WAYS, 1, UINT32_MAX) * WAYS};
    /* A bucket is one line of the CPU's cache. */
    uint8_t *memory = allocate_table(hints->capacity * sizeof(uint64_t) + BUCKET_BYTES);
    hints->memory = memory;
    hints->slots = (void *)(memory + -(uintptr_t)memory % BUCKET_BYTES);
}

void hints_destroy(struct hints *hints)
{
    free(hints->memory);
}

static uint64_t *bucket_of(const struct hints *hints, uint64_t key)
{
    return hints->slots + ((key >> 32) * (hints->capacity / WAYS) >> 32) * WAYS;
}

/* The key's way, else the first empty one, else WAYS. */
static size_t find_way(const uint64_t *bucket, uint64_t key)
{
    size_t way = 0;
    while (way < WAYS && bucket[way] && ((bucket[way] ^ key << HINT_ADDRESS_BITS) & TAG_MASK))
        way++;
    return way;
}

void hints_prefetch(const struct hints *hints, uint64_t key)
{
    __builtin_prefetch(bucket_of(hints, key));
}

uint64_t hints_find(const struct hints *hints, uint64_t key)
{
    const uint64_t *bucket = bucket_of(hints, key);
    size_t way = find_way(bucket, key);
    return way < WAYS ? bucket[way] & ADDRESS_MASK : 0;
}

static size_t choose_victim(const uint64_t *bucket)
{
    for (size_t way = WAYS; way-- > 0;)
        if (bucket[way] & WEAK_SLOT)
            return way;
    return WAYS - 1;
}

bool hints_add(struct hints *hints, uint64_t key, uint64_t address)
{
    uint64_t *bucket = bucket_of(hints, key);
    uint64_t slot = key << HINT_ADDRESS_BITS | address;
    size_t way = find_way(bucket, key);
    if (way == WAYS)
        way = choose_victim(bucket);
    else if (!bucket[way])
        hints->count++;
    else if (!(bucket[way] & WEAK_SLOT))
        slot &= ~WEAK_SLOT;
    bool is_news = bucket[way] != slot || way >= WAYS / 2;
    memmove(bucket + 1, bucket, way * sizeof(*bucket));
    bucket[0] = slot;
    return is_news;
}

static void close_gap(struct hints *hints, uint64_t *bucket, size_t way)
{
    memmove(bucket + way, bucket + way + 1, (WAYS - 1 - way) * sizeof(*bucket));
    bucket[WAYS - 1] = 0;
    hints->count--;
}

bool hints_add_old(struct hints *hints, uint64_t key, uint64_t address)
{
    uint64_t *bucket = bucket_of(hints, key);
    size_t way = find_way(bucket, key);
    if (way == WAYS) {
        size_t victim = choose_victim(bucket);
        if (key & HINT_WEAK || !(bucket[victim] & WEAK_SLOT))
            return false;
        close_gap(hints, bucket, victim);
        way = WAYS - 1;
    }
    if (bucket[way])
        return false;
    bucket[way] = key << HINT_ADDRESS_BITS | address;
    hints->count++;
    return true;
}

void hints_remove(struct hints *hints, uint64_t key)
{
    uint64_t *bucket = bucket_of(hints, key);
    size_t way = find_way(bucket, key);
    if (way < WAYS && bucket[way])
        close_gap(hints, bucket, way);
}

void hints_set_address_at(struct hints *hints, uint64_t slot, uint64_t address)
{
    hints->slots[slot] = (hints->slots[slot] & ~ADDRESS_MASK) | address;
}

uint64_t hints_key_at(const struct hints *hints, uint64_t slot, uint32_t likely_top)
{
    uint64_t top = likely_top;
    if (bucket_of(hints, top << 32) != hints->slots + round_down(slot, WAYS))
        top = ((slot / WAYS << 32) + (UINT64_C(1) << 31)) / (hints->capacity / WAYS);
    return top << 32 | hints->slots[slot] >> HINT_ADDRESS_BITS;
}
