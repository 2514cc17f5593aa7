/*
 * Read-ahead for a volume that is read in order, but lies in several places. A clone is the usual
 * case: each of its requests would seek to the shared blocks, and then to its own. So a request
 * fetches a window of the blocks that follow along with its own, if that saves enough seeks.
 *
 *   no window --a request would seek--> filling --> filled --read to its end--> no window
 *
 * A window gives a block only to a read that has found the same address and checksum in the map.
 * So writes, discards and moves need not tell it anything.
 */
#pragma once

#include "common/loop.h"

struct read_window;
struct request;
struct volume;

/* All of one pool, oldest first. */
struct read_windows {
    struct list all;
    uint64_t blocks;
    uint64_t most_blocks;
};

/* It starts zeroed. */
struct read_stream {
    uint64_t start; /* offsets */
    uint64_t end;
    uint64_t last_read_end; /* of any read, in the stream or not */
    uint64_t leaves_end;    /* the block up to which the map has been asked for */
    uint64_t refused_end;   /* a window has been found not to pay up to this block */
    uint64_t last_address;
    struct read_window *window;
};

/* `memory` is the pool's setting. */
void read_windows_init(struct read_windows *windows, uint64_t memory);

/* Returns whether the request continues the stream. */
bool read_stream_note(struct read_stream *stream, const struct request *request);

/* For a volume that has no reads under way. */
void read_stream_end(struct read_stream *stream);

/* Part of an operation, for a request of the stream that is about to look the block up. */
void read_stream_fetch_leaves(struct volume *volume, uint64_t block);

/*
 * For a request that has been looked up. If a window that has some of its blocks is being filled,
 * perhaps for this very request, it returns true and runs the task after that.
 */
bool read_stream_await(struct volume *volume, const struct request *request,
                       const uint64_t *addresses, struct task *task);

/* Copies what the window has of the request's blocks, and zeroes their addresses. */
void read_stream_take(struct volume *volume, const struct request *request, uint64_t *addresses,
                      const uint64_t *checksums);
