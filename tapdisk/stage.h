/*
 * The interface that every stage of the pipeline offers, from a frontend's disk down to a device.
 *
 * A request completes exactly once, on the loop, and never from inside stage_submit(). Requests in
 * flight together have no order. A flush covers every write that completed before it was submitted.
 *
 * A request whose sender is gone is withdrawn. It goes no further than it has got: stage_submit()
 * completes it with -ECANCELED, and any part of a change may have been made by then.
 */
#pragma once

#include "common/loop.h"

#include <stdatomic.h>

#define SECTOR_BYTES 512
#define BLOCK_BYTES 4096

/* The longest read or write. Other operations may span the whole stage. */
#define REQUEST_MAX_BYTES (32 * MIB)

struct guest;

enum request_kind {
    REQUEST_READ,
    REQUEST_WRITE,
    REQUEST_FLUSH,
    REQUEST_DISCARD, /* a hint: each sector afterwards holds its old bytes or zeroes */
    REQUEST_ZERO,
    REQUEST_STATUS,
};

enum request_flag {
    REQUEST_FUA = 1 << 0,            /* durable before it completes */
    REQUEST_KEEP_ALLOCATED = 1 << 1, /* zero without making a hole, where that means anything */

    /*
     * A pool's discard of its free space, which may then hold anything. The device logs no failure,
     * and fails with -EOPNOTSUPP if it has no discard, or -EEXIST if it is a preallocated file.
     */
    REQUEST_HOUSEKEEPING = 1 << 2,
};

struct extent {
    uint64_t length;
    bool is_hole; /* takes no space and reads as zeroes */
};

/* The answer to REQUEST_STATUS: a non-empty prefix of the range. */
struct extent_list {
    struct extent *extents;
    size_t capacity;
    size_t count;
};

struct request {
    enum request_kind kind;
    unsigned flags;
    uint64_t offset;
    uint64_t length;
    void *data;          /* aligned to IO_ALIGNMENT; for REQUEST_STATUS, a struct extent_list */
    struct guest *guest; /* who pays for it; NULL for background work */

    /* Optional. A stage hands it on to the parts that serve this request and no other. */
    const atomic_bool *withdrawn;

    void (*done)(struct request *request);
    int result; /* 0 or a negative errno */

    /* Whichever stage holds the request may queue it on `task.link`. */
    struct task task;
    uint64_t reached_volume_at; /* set by a pool's volume, and 0 again once that has answered */
};

struct stage;

struct stage_ops {
    void (*submit)(struct stage *stage, struct request *request);

    /* Frees this stage alone, not the one below. No request may be in flight. */
    void (*close)(struct stage *stage);

    /* For an image's top stage, if it may hold requests for long: some have been withdrawn. */
    void (*drop_withdrawn)(struct stage *stage);
};

struct stage {
    const struct stage_ops *ops;
    struct loop *loop;
    uint64_t size;
    uint32_t alignment; /* of every offset and length */
    bool read_only;
};

/* Asserts the contract: frontends refuse bad requests before they get here. */
void stage_submit(struct stage *stage, struct request *request);
void stage_complete(struct stage *stage, struct request *request, int result);
void stage_close(struct stage *stage);
void stage_drop_withdrawn(struct stage *stage);

/* Completes the withdrawn requests among those queued on `held`, and returns their number. */
unsigned stage_complete_withdrawn(struct stage *stage, struct list *held);

/* Any loop may ask. Once true, it stays so until the request completes. */
static inline bool is_withdrawn(const atomic_bool *withdrawn)
{
    return withdrawn && atomic_load_explicit(withdrawn, memory_order_relaxed);
}

/* Runs the loop until the request completes. Only for start-up, offline commands and tests. */
MUST_CHECK int stage_run(struct stage *stage, enum request_kind kind, uint64_t offset,
                         uint64_t length, void *data);

static inline bool request_changes_data(const struct request *request)
{
    return request->kind == REQUEST_WRITE || request->kind == REQUEST_DISCARD ||
           request->kind == REQUEST_ZERO;
}

/* Extends the last extent if it is of the same kind. Returns false when the list is full. */
bool extent_list_add(struct extent_list *list, uint64_t length, bool is_hole);
