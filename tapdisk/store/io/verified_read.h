/*
 * The one way in which stored blocks, data or pages, get from the disk into the store. It reads a
 * run at once, verifies each block, and reads those that fail again, one by one.
 */
#pragma once

#include "tapdisk/store/io/backing.h"

enum read_kind {
    READ_DATA,           /* in its guest's turn, against `checksums` */
    READ_PAGE,           /* at once, against its own header */
    READ_PAGE_PATIENTLY, /* for one that would otherwise be given up */
};

/* The caller fills in the members up to `done`, and leaves the rest zeroed. */
struct verified_read {
    struct backing *backing;
    enum read_kind kind;
    struct guest *guest;
    uint64_t address;
    uint32_t count;
    const uint64_t *checksums;
    void *data;

    /*
     * Runs at the end, or for each block that stays bad, with -EIO or -EBADMSG. That block is
     * number `next`, and the caller may then skip it, or drop the read.
     */
    void (*done)(struct verified_read *read, int result);

    uint32_t next;
    unsigned attempts;
    int first_result; /* of the read of the whole run */
    struct request request;
    struct timer pause;
};

bool block_is_page_of(const struct backing *backing, const struct metadata_block *block,
                      uint64_t address);

void verified_read_start(struct verified_read *read);

/* These two may call `done` at once. The first is for a run that the cache has read. */
void verified_read_adopt(struct verified_read *read, int result);
void verified_read_skip(struct verified_read *read);

/* Of block number `next`. */
void *verified_read_data(const struct verified_read *read);
