/*
 * A device in memory that takes every liberty that the stage interface allows. Requests complete
 * out of order, a buffer is read or filled at any moment before completion, a discard may or may
 * not zero, a pool's own discard may also leave garbage, and only flushes and FUA make anything
 * durable.
 *
 * A crash leaves the running device alone and returns the medium that the crash would have left,
 * so the code under test can run on and close normally.
 */
#pragma once

#include "tapdisk/stage.h"
#include "tests/support/sim_medium.h"

#define SIM_REQUEST_KINDS (REQUEST_STATUS + 1)

/* Requests fail. A failed write may still have changed any of its sectors. */
struct sim_fault {
    bool reads;
    bool writes; /* also discards and writes of zeroes */
    bool discards;
    bool flushes;
    uint64_t offset;
    uint64_t length;    /* 0 for the whole device */
    int error;          /* 0 for -EIO */
    unsigned times;     /* the fault ends after this many requests; 0 for never */
    unsigned percent;   /* of those requests, chosen at random; 0 for all */
    bool is_silent;     /* reads succeed, with wrong bytes */
    bool ends_on_write; /* as when a disk replaces a bad sector */
};

struct sim_device {
    struct stage stage;
    struct sim_medium *medium;

    /* A test may change these at any time. */
    uint64_t max_delay;     /* 100 µs at first; 0 leaves timing to a model above */
    uint64_t discard_delay; /* added before a discard takes effect */
    struct sim_fault fault;
    void *context;

    /* Sees each request once it is in flight. It may call sim_device_cut_power() or _kill(). */
    void (*observe)(void *context, const struct request *request);

    /* Returning true makes this flush, or this write's FUA, succeed without doing anything. */
    bool (*ignores_flush)(void *context, const struct request *request);

    /* Counted at submission, by enum request_kind. */
    uint64_t requests[SIM_REQUEST_KINDS];
    uint64_t bytes[SIM_REQUEST_KINDS];

    struct random random;
    struct list in_flight;
};

/* The medium is borrowed. Free the device with stage_close(&device->stage). */
struct sim_device *sim_device_new(struct loop *loop, struct sim_medium *medium, uint32_t alignment,
                                  uint64_t seed);

/* A new medium with a random part of what no completed flush covers, torn at 512-byte sectors. */
struct sim_medium *sim_device_cut_power(const struct sim_device *device, struct random *random);

/* A new medium with the volatile cache intact, and each request in flight applied or dropped. */
struct sim_medium *sim_device_kill(const struct sim_device *device, struct random *random);
