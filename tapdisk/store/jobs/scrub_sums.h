/*
 * Compares what the maps say of a window of the disk with what is there, in ten bits for a block.
 *
 * A group of blocks has one sum. Each map entry adds a hash of its address and checksum, and counts
 * itself at its block. Each block that is read takes away the hash of its address and its real
 * checksum, as often as it was counted. The sum ends as 0 if every entry was right.
 *
 * It may also end otherwise because a block was freed and used again before it was read. So a group
 * that does not balance is carried into the next window, and only fails if it does so there again.
 */
#pragma once

#include "tapdisk/store/map/map.h"

#define SUM_GROUP_BLOCKS 64
#define SUMS_END UINT64_MAX

struct sum_group {
    uint64_t number;
    uint64_t sum;
    uint8_t counts[SUM_GROUP_BLOCKS];
};

/* It starts zeroed. Its groups are in order: those that were carried, and then a range. */
struct block_sums {
    struct sum_group *groups;
    size_t carried;
    size_t count;
    uint64_t next_number; /* after the range */
};

/* Opens the next window, as far toward `end` as that much memory allows. False if none is left. */
bool sums_open(struct block_sums *sums, uint64_t end, uint64_t memory);

/* What one window for all that is left would take. */
uint64_t sums_memory_wanted(const struct block_sums *sums, uint64_t end);

/* Calls `failed` with the number of each group that has had its second chance. */
void sums_close(struct block_sums *sums, void (*failed)(void *context, uint64_t number),
                void *context);
void sums_destroy(struct block_sums *sums);

uint64_t entry_hash(uint64_t address, uint64_t checksum);

/* Passes over an entry outside the window. Returns whether its group has been carried. */
bool sums_enter(struct block_sums *sums, const struct map_entry *entry);

/* The first address from this one on that an entry has named, or SUMS_END. */
uint64_t sums_next(const struct block_sums *sums, uint64_t address);

void sums_settle(struct block_sums *sums, uint64_t address, uint64_t checksum);

/* Keeps the block's group from balancing, if an entry has named the block. */
void sums_spoil(struct block_sums *sums, uint64_t address);
