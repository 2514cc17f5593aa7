/*
 * The backing device as the store sees it, and with it the pool's state:
 *
 *   RECOVERING --the pool has opened--> SERVING --it begins to close--> CLOSING
 *        |                                 |                               |
 *        '---------------------------------+-------------------------------'--> FAILED
 *
 * A failed write is repeated for a while. After one that keeps failing, or any failed flush, nobody
 * knows what the device holds, so the pool fails: it goes on reading, and refuses every change
 * until it is opened again. A check never gets to SERVING.
 */
#pragma once

#include "common/error.h"
#include "common/log.h"
#include "tapdisk/store/format/layout.h"
#include "tapdisk/store/format/seal.h"
#include "tapdisk/store/setup.h"

#define ERASING_COMMAND "\"tap-ctl pool check --repair --erase-unreadable\""

/* For what a start needs, or what would be given up for good. A guest's read has fewer. */
#define PATIENT_ATTEMPTS 24

enum pool_state {
    POOL_RECOVERING,
    POOL_SERVING,
    POOL_CLOSING,
    POOL_FAILED,
};

/* Why the pool was opened. Each from the second on may do all that the one before may. */
enum pool_purpose {
    PURPOSE_SERVE,
    PURPOSE_CHECK,
    PURPOSE_REPAIR,
    PURPOSE_ERASE, /* a repair that may give up what cannot be read */
};

/* A call upward. One without `run` does nothing. */
struct callback {
    void (*run)(void *context);
    void *context;
};

void callback_run(struct callback callback);

struct backing {
    struct loop *loop;
    const char *pool_name;
    struct pool_device device;
    struct stage *scheduled; /* the device, behind its scheduler */
    struct randomness *randomness;
    enum pool_purpose purpose;

    struct superblock superblock;
    struct layout layout;
    struct checkpoint_record record; /* the last durable one */
    uint64_t found_tenure;           /* before a repair began its own */
    uint64_t found_run;              /* and number, of the record as the last user left it */
    uint64_t found_number;

    enum pool_state state;
    struct error failure;
    struct callback on_failure;
    struct callback on_contradiction;

    uint64_t erased_blocks; /* unreadable ones of the logs */
    uint64_t checksum_errors;
    struct log_limit log_limit;
};

/* It knows only its device, until superblock_load(). */
void backing_init(struct backing *backing, const struct pool_setup *setup,
                  enum pool_purpose purpose);
void backing_destroy(struct backing *backing);

/* Does nothing to a pool that has failed. */
void backing_enter(struct backing *backing, enum pool_state state);

static inline bool backing_has_failed(const struct backing *backing)
{
    return backing->state == POOL_FAILED;
}

static inline bool backing_may_repair(const struct backing *backing)
{
    return backing->purpose >= PURPOSE_REPAIR;
}

static inline bool backing_may_erase(const struct backing *backing)
{
    return backing->purpose >= PURPOSE_ERASE;
}

/* Whether a message may be logged now. All of a pool's share one limit. */
bool backing_may_log(struct backing *backing);

void backing_draw_random(struct backing *backing, void *memory, size_t size);

/* A request for whole blocks. A flush takes zeroes. */
struct request block_request(enum request_kind kind, uint64_t address, uint64_t count, void *data,
                             void (*done)(struct request *request));

/* For guests' data and for what they wait on. Background work uses `scheduled`. */
void backing_submit(struct backing *backing, struct request *request);

/* Fails the pool, and logs why; or, for a cause that the host reports itself, does not. */
void backing_fail(struct backing *backing, const struct error *cause);
void backing_abandon(struct backing *backing, const struct error *cause);

/* Sets `error` for a call that the pool's failure has ended, and returns -EIO. */
int backing_refuse(const struct backing *backing, struct error *error);

/* Fails the pool if the request did. Returns whether the pool is still sound. */
bool backing_check(struct backing *backing, const struct request *request);

uint64_t backing_pause_after(unsigned attempts);

/* Runs the loop until the request is done, and repeats a read or write that fails. */
MUST_CHECK int backing_run(struct backing *backing, enum request_kind kind, uint64_t address,
                           uint64_t count, void *data, struct error *error);

/* Reads the journal or the doublewrite area so. An erasing repair zeroes what cannot be read. */
MUST_CHECK int backing_read_log(struct backing *backing, uint64_t address, uint64_t count,
                                struct metadata_block *blocks, struct error *error);

/* Logs damaged metadata with the way out, unless a check is running, which reports it itself. */
void log_damage(struct backing *backing, const char *what, uint64_t address);

/* For sound pages that contradict each other. Logs and records that, and returns -EIO. */
int report_damage(struct backing *backing, const char *what, uint64_t address);

/* Sets `error` for a part that a pool cannot open without, and returns `cause`. */
int report_unloadable(const struct backing *backing, const char *part, int cause,
                      struct error *error);
