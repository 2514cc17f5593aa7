/*
 * Reads data blocks that may lie anywhere, in the order of their addresses. Blocks that lie close
 * together are read as one span, gaps included, and a block that is wanted twice is read once.
 * Each is verified, and read again by itself if need be, so a bad sector in a gap fails nothing.
 */
#pragma once

#include "tapdisk/store/io/backing.h"

struct wanted_block {
    uint64_t address; /* within the device */
    uint64_t checksum;
    uint32_t place; /* in the buffer, in blocks; no two have the same */
};

/* The caller fills in the members up to `done`, and keeps the blocks from being reused. */
struct scattered_read {
    struct backing *backing;
    struct guest *guest;          /* NULL for background work */
    const atomic_bool *withdrawn; /* optional; it acts as scattered_read_stop() */
    struct wanted_block *blocks;  /* the read sorts them */
    size_t count;
    void *data;           /* or NULL, only to verify; `place` is then the caller's own */
    uint32_t span_blocks; /* the most that one request reads */
    bool skips_checks;    /* for a caller that verifies: all blocks of a failed request are bad */

    /*
     * Optional. With it, spans go one at a time, and it runs between them. Call
     * scattered_read_resume() from it or later, also after a stop.
     */
    void (*pause)(struct scattered_read *read);

    /* For each entry that stays bad, with -EIO or -EBADMSG. Its place holds nothing of use. */
    void (*bad)(struct scattered_read *read, const struct wanted_block *block, int cause);

    /* With 0, bad blocks or not, or -ECANCELED after a stop. Never from inside a call. */
    void (*done)(struct scattered_read *read, int result);

    size_t next;
    uint64_t position; /* where the last span ended */
    size_t pending_spans;
    bool is_stopped;
    struct task ending;
};

/* Other guests wait for a whole span, so gaps may lengthen a guest's request only up to 1 MiB. */
static inline uint32_t guest_span_blocks(uint32_t request_blocks)
{
    return (uint32_t)max_u64(request_blocks, MIB / BLOCK_BYTES);
}

void scattered_read_start(struct scattered_read *read);
void scattered_read_resume(struct scattered_read *read);

/* No more is asked of the device. `done` runs when what the device has already is over. */
void scattered_read_stop(struct scattered_read *read);

/*
 * How long a read of these addresses would take, in bytes that the disk could stream. It passes
 * over those that are 0. `position` is the address at which the disk stands, before and after.
 */
uint64_t scattered_read_cost(const struct backing *backing, const uint64_t *addresses, size_t count,
                             uint64_t *position);
