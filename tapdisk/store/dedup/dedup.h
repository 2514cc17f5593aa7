/*
 * Finds stored blocks that a write can share. The index maps a write's extent, and a sample of its
 * blocks, to where they went. A hit brings the fingerprints around that place into a small table of
 * neighbours, where the write's other blocks are looked up.
 *
 * Both tables are only hints. A block is shared if the pool's own metadata says that it is live,
 * shareable, and has the same SHA-256, and if it can still be read (volume/vetting.h).
 */
#pragma once

#include "common/workers.h"
#include "tapdisk/store/space/space.h"

#define EXTENT_MAX_BLOCKS 256

struct dedup;

/* The blocks of one write. A zero block has a fingerprint of zeroes. */
struct write_extent {
    struct fingerprint *fingerprints;
    uint32_t count;

    /* These start zeroed. */
    uint64_t key;
    uint32_t surveyed;
    bool known;
    bool has_new_blocks;
    uint64_t first_address;
};

struct hashed_extent {
    const uint8_t *data;
    uint32_t count;
    uint64_t *checksums;
    struct fingerprint *fingerprints;           /* or NULL; a block of zeroes gets zeroes */
    void (*done)(struct hashed_extent *extent); /* on the loop, later */

    struct dedup *dedup;
    struct job job;
};

/* `memory` is for the index, in bytes. */
struct dedup *dedup_new(struct backing *backing, struct txn *txn, struct space *space,
                        const struct pool_setup *setup, uint64_t memory);
void dedup_free(struct dedup *dedup);

/* These run the loop: until the index's newest entries are in, and until its log is written. */
void index_log_start(struct dedup *dedup);
void index_log_stop(struct dedup *dedup);

bool dedup_is_on(const struct dedup *dedup);
uint64_t dedup_index_entries(const struct dedup *dedup);

/* Gives a write's blocks their checksums and fingerprints. */
void hashing_start(struct dedup *dedup, struct hashed_extent *extent);

/* Call it once the extent has its fingerprints. */
void dedup_begin(struct dedup *dedup, struct write_extent *extent);

/* The rest are parts of an operation. Damaged metadata makes them miss, never fail. */
MUST_CHECK int dedup_survey(struct dedup *dedup, struct write_extent *extent);

/* Sets `match->address` to 0 if there is none. */
MUST_CHECK int dedup_find(struct dedup *dedup, const struct write_extent *extent, uint32_t index,
                          struct block_ref *match);

/* Gives the address back if that block is shareable and has that fingerprint, and else 0. */
MUST_CHECK int dedup_confirm(struct dedup *dedup, const struct fingerprint *fingerprint,
                             uint64_t *address);

/* Gets the page where a new block's fingerprint will go. */
MUST_CHECK int dedup_get_summary(struct dedup *dedup, struct segment_offset place,
                                 struct page **summary);

/* Says where a block of the extent went. For a new one, `summary` is its page. */
void dedup_note(struct dedup *dedup, struct write_extent *extent, uint32_t index,
                const struct block_ref *block, struct page *summary);
void dedup_note_extent(struct dedup *dedup, const struct write_extent *extent);

/* An atomic update, for a block that has been copied to a free one. Keep `*key_top` for below. */
MUST_CHECK int dedup_copy_fingerprint(struct dedup *dedup, struct segment_offset from,
                                      struct segment_offset to, uint32_t *key_top);

/* The caller sets the first member, and leaves the rest zeroed. */
struct index_follower {
    uint32_t (*key_top)(struct index_follower *follower, uint64_t old_address); /* or 0 */

    uint64_t next_neighbour;
    uint64_t next;
    double progress; /* 1 at the end */
};

/* Points some more of the index at the copies that space_forward() knows. */
MUST_CHECK int dedup_follow(struct dedup *dedup, struct index_follower *follower);
