#include "tapdisk/store/jobs/scrub_sums.h"

#include "common/memory.h"

#include <stdlib.h>

static uint64_t groups_left(const struct block_sums *sums, uint64_t end)
{
    return divide_up(end, SUM_GROUP_BLOCKS) - sums->next_number;
}

uint64_t sums_memory_wanted(const struct block_sums *sums, uint64_t end)
{
    return (sums->carried + groups_left(sums, end)) * sizeof(struct sum_group);
}

bool sums_open(struct block_sums *sums, uint64_t end, uint64_t memory)
{
    uint64_t room = max_u64(memory / sizeof(struct sum_group), 1);
    sums->count = clamp_u64(room, sums->carried, sums->carried + groups_left(sums, end));
    if (sums->count == 0)
        return false;
    sums->groups = reallocate(sums->groups, sums->count, sizeof(*sums->groups));
    for (size_t i = sums->carried; i < sums->count; i++)
        sums->groups[i] = (struct sum_group){.number = sums->next_number++};
    return true;
}

void sums_close(struct block_sums *sums, void (*failed)(void *context, uint64_t number),
                void *context)
{
    size_t kept = 0;
    for (size_t i = 0; i < sums->count; i++) {
        const struct sum_group *group = &sums->groups[i];
        if (group->sum != 0 && i < sums->carried)
            failed(context, group->number);
        else if (group->sum != 0)
            sums->groups[kept++] = (struct sum_group){.number = group->number};
    }
    sums->count = sums->carried = kept;
}

void sums_destroy(struct block_sums *sums)
{
    free(sums->groups);
    *sums = (struct block_sums){0};
}

/* Of the first group that ends after the address, or the count. */
static size_t index_from(const struct block_sums *sums, uint64_t address)
{
    uint64_t number = address / SUM_GROUP_BLOCKS;
    if (number >= sums->next_number)
        return sums->count;
    if (sums->next_number - number <= sums->count - sums->carried)
        return sums->count - (sums->next_number - number);
    size_t low = 0;
    for (size_t high = sums->carried; low < high;) {
        size_t middle = (low + high) / 2;
        if (sums->groups[middle].number < number)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct sum_group *group_of(struct block_sums *sums, uint64_t address)
{
    size_t index = index_from(sums, address);
    bool is_there = index < sums->count && sums->groups[index].number == address / SUM_GROUP_BLOCKS;
    return is_there ? &sums->groups[index] : NULL;
}

/* The checksums are keyed, so no guest can choose data whose hashes cancel. */
uint64_t entry_hash(uint64_t address, uint64_t checksum)
{
    const uint64_t words[] = {address, checksum};
    return checksum_plain(words, sizeof(words));
}

/* A full count starts again at 1, and its entry takes out as much as the others have put in. */
bool sums_enter(struct block_sums *sums, const struct map_entry *entry)
{
    struct sum_group *group = group_of(sums, entry->address);
    if (!group)
        return false;
    uint8_t *count = &group->counts[entry->address % SUM_GROUP_BLOCKS];
    uint64_t raised = *count % UINT8_MAX + 1;
    group->sum += (raised - *count) * entry_hash(entry->address, entry->checksum);
    *count = (uint8_t)raised;
    return group < sums->groups + sums->carried;
}

uint64_t sums_next(const struct block_sums *sums, uint64_t address)
{
    for (size_t i = index_from(sums, address); i < sums->count; i++) {
        const struct sum_group *group = &sums->groups[i];
        uint64_t first = group->number * SUM_GROUP_BLOCKS;
        if (first >= address && is_all_zero(group->counts, sizeof(group->counts)))
            continue;
        for (uint64_t at = max_u64(address, first) - first; at < SUM_GROUP_BLOCKS; at++)
            if (group->counts[at])
                return first + at;
    }
    return SUMS_END;
}

void sums_settle(struct block_sums *sums, uint64_t address, uint64_t checksum)
{
    struct sum_group *group = group_of(sums, address);
    if (group)
        group->sum -= group->counts[address % SUM_GROUP_BLOCKS] * entry_hash(address, checksum);
}

void sums_spoil(struct block_sums *sums, uint64_t address)
{
    struct sum_group *group = group_of(sums, address);
    if (group && group->counts[address % SUM_GROUP_BLOCKS])
        group->sum++;
}
