/*
 * Metadata pages and new data, changed in memory and made durable in order. Changes are made in
 * operations (metadata_op.h); docs/design/format.md has the order of commits and checkpoints.
 */
#pragma once

#include "tapdisk/store/io/backing.h"
#include "tapdisk/store/txn/metadata_op.h"
#include "tapdisk/store/txn/page.h"
#include "tapdisk/store/txn/page_copies.h"
#include "tapdisk/store/txn/rescue_rings.h"

struct txn;

/* The calls upward. */
struct txn_listener {
    void (*committed)(void *context);
    void (*grown)(void *context); /* or shrunk */
    void (*page_failed)(void *context, uint64_t address, int cause);
    void (*page_mended)(void *context, uint64_t address); /* or read whole */
    void *context;
};

/* `backing` has its superblock. `page_memory` is in bytes. */
struct txn *txn_new(struct backing *backing, const struct pool_setup *setup, uint64_t page_memory);

/* Runs the loop until nothing is under way. */
void txn_free(struct txn *txn);
void txn_listen(struct txn *txn, const struct txn_listener *listener);

/*
 * Brings the pool back to its last state, after a clean stop, a kill or a power cut alike, and
 * reads the root page. It runs the loop, and writes nothing unless the journal is sound.
 * `*complete` says that the rescue memory supplied every write that the last process acknowledged.
 */
MUST_CHECK int txn_recover(struct txn *txn, const struct pool_user *user, bool *complete,
                           struct error *error);

/* From now on, the rescue memory and the disk together hold every acknowledged write. */
void txn_note_complete(struct txn *txn);

/* Sends pages home, commits, and records that no rescue memory is needed. It runs the loop. */
MUST_CHECK int txn_stop(struct txn *txn, struct error *error);

struct page *txn_root_page(const struct txn *txn);
struct root_page *txn_root(const struct txn *txn);

/* Reading pages. */

/* Part of an operation. Fails with -EBADMSG for a damaged page, and -EIO for an unreadable one. */
MUST_CHECK int pager_get(struct txn *txn, uint64_t address, struct page **page);

/* Starts to read the page, unless it is here or many reads are under way. */
void pager_prefetch(struct txn *txn, uint64_t address);

/* The caller fills in the members up to `from_disk`, and keeps all until `done`. */
struct page_fetch {
    uint64_t *addresses;
    size_t count;
    void (*done)(struct page_fetch *fetch); /* never from inside a call to the pager */
    bool long_spans; /* of up to 4 MiB instead of 1: guests wait less often, but for longer */

    /* Reads every home block, also of pages in memory. Those and copies then mend what is bad. */
    bool from_disk;

    struct fetch_progress *progress;
};

/*
 * Sorts the addresses, and reads those pages that are absent, with their witnesses. It is
 * background work, in spans that bridge short gaps. A page that fails, or an address that is no
 * longer a page's, is passed over in silence.
 */
void pager_fetch(struct txn *txn, struct page_fetch *fetch);

/* Reads no further span, so that `done` comes soon. It does nothing after `done`. */
void pager_fetch_cancel(struct page_fetch *fetch);

/* How many pages one job may fetch at once, and expect to find still there. */
size_t pager_fetch_limit(const struct txn *txn);

/* The same for a walk over all maps, which pushes the other pages out in any case. */
size_t pager_sweep_limit(const struct txn *txn);

/* Puts a page that a job has used once first in line for eviction. */
void pager_cool(struct txn *txn, struct page *page);

/* Not during an operation. Returns how much memory the pager does without, until it reclaims that.
 */
uint64_t pager_lend(struct txn *txn, uint64_t bytes);
void pager_reclaim(struct txn *txn, uint64_t bytes);

/* Whether the page is here or on its way; and the page, or NULL, if it is here. */
bool pager_knows(const struct txn *txn, uint64_t address);
struct page *pager_peek(const struct txn *txn, uint64_t address);

/* Part of an operation: gets a page and its twin, and mends one that is bad from the other. */
MUST_CHECK int twins_get(struct txn *txn, uint64_t first, uint64_t second, struct page **page);

/* Keeps both in memory for good, and returns the first, whose changes the second then receives. */
struct page *twins_join(struct txn *txn, struct page *page, struct page *twin);

/* For a repair, once the record names the volumes at risk: takes outdated pages as they are. */
void pager_take_outdated(struct txn *txn);

/* Whether that is why pager_get() has just failed. */
bool pager_found_outdated(const struct txn *txn, uint64_t address);

/* For a repair: forgets the journal's changes to blocks that are no pages after all. */
void pager_forget_changes(struct txn *txn, bool (*is_no_page)(void *context, uint64_t address),
                          void *context);

/* Changing pages. */

/* These are parts of an admitted update. */
struct page *page_create(struct txn *txn, uint64_t address);
void page_drop(struct txn *txn, uint64_t address);

/* Drops a complete page and creates it at a claimed address. Release the old block afterwards. */
void page_relocate(struct txn *txn, struct page *page, uint64_t address);

/* Says that these bytes of the page's payload were changed. They are whole words. */
void page_changed(struct txn *txn, struct page *page, const void *first, size_t size);

#define PAGE_SET(txn, page, field, value)                                                          \
    ((field) = (value), page_changed(txn, page, &(field), sizeof(field)))

#define ROOT_SET(txn, field, value) PAGE_SET(txn, txn_root_page(txn), txn_root(txn)->field, value)

/* Writes part of a block's slot in its summary (witness.h), without reading any page. */
void witness_write(struct txn *txn, struct segment_offset place, size_t offset, const void *bytes,
                   size_t size);

/* Part of an operation. A summary that cannot be read gives a blank slot, which accuses nothing. */
MUST_CHECK int witness_read(struct txn *txn, struct segment_offset place, struct witness *witness);

/* New data, which stays in memory until a commit covers it. */

/* Part of an operation: blocks it while the ring is full. */
MUST_CHECK int staging_admit(struct txn *txn);
void staging_add(struct txn *txn, uint64_t address, const void *data);
const void *staging_find(const struct txn *txn, uint64_t address);

uint64_t staging_capacity(const struct txn *txn); /* in blocks */

/* Commits. A commit is known by its position, which counts journal blocks since formatting. */

uint64_t journal_open_position(const struct txn *txn);    /* of the commit for what changes now */
uint64_t journal_durable_position(const struct txn *txn); /* every commit before it is durable */
uint64_t journal_durable_changes(const struct txn *txn);  /* the root's `changes` by then */

/* Says that the open commit changes that volume's map or record. */
void journal_note_volume(struct txn *txn, uint64_t id);
void journal_note_all_volumes(struct txn *txn);
uint64_t volume_bit(uint64_t id);
bool volume_is_affected(struct affected_volumes volumes, uint64_t id);

void journal_hurry(struct txn *txn);

/* Runs the task once all that is sealed is durable, or the pool has failed. */
void journal_commit(struct txn *txn, struct task *task);

/* The same for start-up and shutdown: runs the loop. */
MUST_CHECK int journal_commit_now(struct txn *txn, struct error *error);

/* Checkpoints. None is made until they are enabled. */

void checkpoint_enable(struct txn *txn);

/* Runs the loop until no page is dirty. */
MUST_CHECK int checkpoint_drain(struct txn *txn, struct error *error);

/* Whether pages are being changed faster than checkpoints clean them. */
bool checkpoint_is_behind(const struct txn *txn);

/* Runs the task after the checkpoint that is under way. Returns false if there is none. */
bool checkpoint_await(struct txn *txn, struct task *task);

/* Has a checkpoint record that many segments. Returns false unless that is more than it would. */
bool checkpoint_grow(struct txn *txn, uint64_t segment_count);

/*
 * Has a checkpoint record fewer segments, once the journal names no block past them. The caller has
 * lowered `opened_segments`, and waits with checkpoint_await(). If that rises past the new end
 * meanwhile, the pool keeps its size. Returns false unless the count is less than it would be.
 */
bool checkpoint_shrink(struct txn *txn, uint64_t segment_count);

/*
 * A freed block is reused only when the commit that freed it is durable, and when everything that
 * was under way at the time, and may still read or write the block, has dropped its pin.
 */
struct reuse_pin {
    struct list link;
    uint64_t position;
};

/* Each does nothing if it has been done. */
void reuse_pin_take(struct txn *txn, struct reuse_pin *pin);
void reuse_pin_drop(struct txn *txn, struct reuse_pin *pin);

/* Makes `copy` hold what `pin` holds, until it is dropped itself. */
void reuse_pin_extend(struct reuse_pin *pin, struct reuse_pin *copy);

/* Blocks that were freed by commits before this position may be reused. */
uint64_t reuse_position(const struct txn *txn);

/* Part of an admitted update: blocks the operation until that position may have moved. */
MUST_CHECK int reuse_wait(struct txn *txn);
