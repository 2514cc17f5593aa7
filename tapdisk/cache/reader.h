/* Serves reads of stored blocks from RAM, the SSD, another guest's disk read, or the disk. */
#pragma once

#include "tapdisk/cache/pages.h"

#define READER_BUCKETS 1024

struct reader {
    struct pages *pages;
    struct stage *disk;
    struct streams streams;
    struct list misses[READER_BUCKETS]; /* blocks being read from the disk, by key */
    struct list jobs;
    uint64_t hit_blocks;
    uint64_t miss_blocks;
};

void reader_start(struct reader *reader, struct pages *pages, const struct cache_setup *setup);
void reader_submit(struct reader *reader, struct block_read *read);
void reader_follow(struct reader *reader, uint64_t address, uint64_t new_address,
                   uint64_t checksum);
