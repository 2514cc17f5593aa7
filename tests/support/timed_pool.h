/* A real pool on modelled devices, and guests that use it, in virtual time. Failures are fatal. */
#pragma once

#include "tapdisk/store/pool.h"
#include "tests/support/device_model.h"
#include "tests/support/lean_device.h"
#include "tests/support/sim_device.h"
#include "tests/support/virtual_clock.h"

struct timed_pool_spec {
    const struct device_timing *disk_timing;
    uint64_t ssd_bytes; /* 0 for no cache */
    bool models_flash;
    struct cache_settings cache;
    uint64_t memory; /* 0 for the default */
    enum chunking chunking;
    uint64_t index_bytes;
    uint64_t seed;

    struct lean_medium *medium;     /* the disk, if not a new one of 64 GiB */
    struct lean_medium *ssd_medium; /* if set, it holds the `ssd_bytes` */
    void *rescue;                   /* if set, the medium holds a pool, and this is what it left */
};

struct timed_device {
    struct sim_device *contents; /* or NULL, on a lean medium */
    struct lean_device lean;
    struct stage *timed;
    struct stage *flash; /* above `timed`, or NULL */
};

struct timed_pool {
    struct virtual_clock clock;
    struct loop *loop;
    struct guests *guests;
    struct timed_device disk;
    struct timed_device ssd;
    struct pool_setup setup;
    struct randomness randomness;
    struct random random;
    struct pool *pool;
    void *own_rescue;
};

struct timed_pool *timed_pool_new(const struct timed_pool_spec *spec);
void timed_pool_free(struct timed_pool *timed);
void timed_pool_restart(struct timed_pool *timed);
struct pool_status timed_pool_status(const struct timed_pool *timed);
struct cache_status timed_pool_cache(const struct timed_pool *timed);

/* Its first `filled_bytes` hold random data. */
void timed_pool_create(struct timed_pool *timed, const char *name, uint64_t bytes,
                       uint64_t filled_bytes);
void timed_pool_clone(struct timed_pool *timed, const char *source, const char *name);

/* The volume's blocks are released later, as the loop runs. */
void timed_pool_delete(struct timed_pool *timed, const char *name);
void timed_pool_await_deletions(struct timed_pool *timed);

enum client_pattern {
    CLIENT_SEQUENTIAL,
    CLIENT_RANDOM,
    CLIENT_SHUFFLED, /* each place once per pass */
};

enum client_data {
    CLIENT_RANDOM_BYTES,
    CLIENT_NUMBERED_BLOCKS, /* from `block_number` on; a lean medium keeps them cheaply */
    CLIENT_FILLER,          /* always the same block, which costs a lean medium nothing */
};

/* One request at a time. By default each write is of new random bytes and is followed by a flush.
 */
struct client {
    struct stage *stage;
    struct guest *guest;
    enum request_kind kind;
    enum client_pattern pattern;
    uint64_t request_bytes;
    uint64_t span_bytes;
    uint64_t pause; /* before each request */
    struct random random;
    enum client_data data;
    bool never_flushes;
    uint64_t block_number;
    uint64_t *latencies; /* if set, it gets each request's */

    uint64_t remaining; /* 0 once it has stopped */
    uint64_t completed;
    uint64_t longest;

    struct request request;
    struct timer timer;
    uint64_t submitted_at;
    uint64_t stride;
};

/* Sets the stage and the guest, which has the volume's name, and seeds the client. */
void client_attach(struct client *client, struct timed_pool *timed, const char *volume);
void client_detach(struct client *client);

/* Resets the counters. */
void client_start(struct client *client, uint64_t requests, uint64_t delay);
void client_wait(struct client *client);
void client_stop(struct client *client);

/* Runs the client over its whole span once, and returns its bytes per second. */
double client_run_pass(struct client *client);

/* Runs each for that many requests, and returns the requests per second of all. */
double clients_run(struct client *clients, size_t count, uint64_t requests);
