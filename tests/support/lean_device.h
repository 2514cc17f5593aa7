/*
 * A device of terabytes for benchmarks, which returns all that was written to it. A block that is
 * zero after its first 32 bytes costs only those, and the filler block costs nothing; the rest go
 * to a temporary file. Writes are durable at once, and a child process shares the medium.
 */
#pragma once

#include "tapdisk/stage.h"

struct lean_medium;

struct lean_device {
    struct stage stage;
    struct lean_medium *medium;
    uint64_t written_bytes;
    uint64_t seeks; /* reads and writes that did not start where the last one ended */
    uint64_t position;
};

/* It holds filler at first, and lasts as long as the process. */
struct lean_medium *lean_medium_new(uint64_t size);
void lean_device_init(struct lean_device *device, struct loop *loop, struct lean_medium *medium);

/* Turns a block of zeroes, or one made here, into the one with this number. 0 is the filler. */
void lean_block_number(void *block, uint64_t number);

/* A child process shares them, and anonymous_memory() does not count them. */
void *map_shared_zeroes(size_t size);
