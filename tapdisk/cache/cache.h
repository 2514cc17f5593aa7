/*
 * The SSD cache of one pool. It holds three things, all in sequential chunks:
 *
 * - Hot stored blocks, keyed by address and checksum. The checksum is the block's generation, so
 *   a page from before the address was reused never matches, and nothing is ever invalidated.
 * - Copies of the store's metadata pages. Those change in place, so the store reports every write.
 * - Intents: small writes that a guest flushed before the store committed them to the disk. They
 *   are read only after a power cut, when the store applies them again as ordinary writes.
 *
 * The store numbers its changes, and the disk always holds a prefix of them.
 */
#pragma once

#include "common/checksum.h"
#include "common/error.h"
#include "common/workers.h"
#include "policy/cache/metadata_directory.h"
#include "policy/config/pool_settings.h"
#include "tapdisk/sched/scheduler.h"

struct cache;

/* Names what all of the disk's metadata holds, while nobody uses it. All zero names nothing. */
struct disk_state {
    uint64_t run;
    uint64_t number;
};

/* Everything is borrowed and must outlive the cache. */
struct cache_setup {
    const char *name; /* of the SSD, for messages */
    struct cache_settings settings;
    struct stage *ssd;
    struct scheduler *ssd_scheduler;
    struct stage *disk; /* the backing device, already scheduled */
    const struct checksum_secret *secret;
    uint8_t pool_id[16];
    uint64_t token;    /* the pool draws a new one whenever it has run without this cache */
    uint64_t sequence; /* the store's number for its last change, for the stamp of a new cache */
    struct disk_state disk_state; /* an open keeps only the metadata that has this label */

    /* Asks the store to commit soon, because intents are taking too much room. */
    void (*drain)(void *context);
    void *context;
};

bool cache_identify(const void *first_block);
bool cache_belongs_to(const void *first_block, const uint8_t pool_id[16]);

/* Fails if the settings leave a device of this size too small for a cache. */
MUST_CHECK int cache_check_size(const struct cache_settings *settings, uint64_t device_bytes,
                                struct error *error);

/* These run the loop until they are done. Formatting is quick whatever the size. */
MUST_CHECK int cache_format(const struct cache_setup *setup, struct error *error);

/*
 * Writes nothing. Fails with -ENODATA if the device holds no cache, -EXDEV if it holds another
 * pool's, -ESTALE if the token or the format is an older one, and otherwise with the device's
 * error.
 */
MUST_CHECK int cache_open(const struct cache_setup *setup, struct cache **cache,
                          struct error *error);

/* Says which run last used the device. All zero if none has said so. */
struct cache_stamp {
    uint64_t epoch;
    uint64_t sequence;   /* the store's, when that run began */
    uint64_t kept_epoch; /* an earlier run, with another copy of the disk, whose intents it kept */
};

/* Runs the loop. It needs no open cache, and no matching token. */
struct cache_stamp cache_read_stamp(const struct cache_setup *setup);

/* A random number for the time from this open to the close. */
uint64_t cache_epoch(const struct cache *cache);

/* How far the store had got, by the intents that the open found. */
struct cache_reach {
    uint64_t written;   /* the highest sequence number among them */
    uint64_t committed; /* the disk is known to have held every change up to this one */
};

struct cache_reach cache_get_reach(const struct cache *cache);

/*
 * Stamps the device, running the loop. Call it after any replay, and before the first intent or
 * cache_note_committed(). With a `kept_epoch`, the intents after `kept_after` stay until the close.
 */
MUST_CHECK int cache_begin_run(struct cache *cache, uint64_t sequence, uint64_t kept_epoch,
                               uint64_t kept_after, struct error *error);

/* No read or flush may be outstanding, and every intent_stream must be closed. */
void cache_close(struct cache *cache);

/* Starts or ends a cache while the loop goes on. `done` never runs from inside the call. */
struct cache_call {
    struct workers *workers; /* make and free the tables, which can be large; or NULL */
    void (*done)(struct cache_call *call);
    struct cache *cache;
    int result;
    struct error error;
};

/* Formats the device, and sets `call->cache` to an empty cache on it. */
void cache_create(const struct cache_setup *setup, struct cache_call *call);

/*
 * Leaves the SSD as it is, lets the disk serve what is outstanding, and then frees `call->cache`.
 * Every intent_stream must be closed.
 */
void cache_retire(struct cache_call *call);

struct cache_status {
    const char *state; /* "ok", "failed" or "none" */
    uint64_t capacity_bytes;
    uint64_t cached_bytes;
    uint64_t hit_blocks;
    uint64_t miss_blocks;
    uint64_t written_bytes;
    uint64_t dirty_bytes; /* of intents that the disk does not hold yet */

    /* Copies of the pool's metadata, which the figures above leave out, but for `written_bytes`. */
    uint64_t metadata_bytes;
    uint64_t metadata_hit_pages;
    uint64_t metadata_miss_pages;

    /* The store fills these in. */
    const char *device; /* or NULL */
    enum cache_mode mode;
    bool dispensable; /* losing the SSD and the power now would cost nothing */
};

void cache_get_status(const struct cache *cache, struct cache_status *status);

/* A cache starts with DISCARD_ON, and trims each chunk before it uses it again. */
void cache_set_discard(struct cache *cache, enum discard_mode mode);

/* For a device that is known to be gone, though no request has failed yet. */
void cache_fail(struct cache *cache, int cause);

/* A read of consecutive stored blocks. The address is in blocks from the start of the disk. */
struct block_read {
    struct guest *guest;
    uint64_t address;
    uint32_t count;
    const uint64_t *checksums; /* checksum_keyed() of each block */
    void *data;
    void (*done)(struct block_read *read); /* never from inside cache_read() */

    /* Optional. Gets the reads of the disk, each into its part of `data`, in the disk's place. */
    void (*read_disk)(struct block_read *read, struct request *request);

    int result;    /* the disk's error; the SSD's are hidden */
    bool verified; /* every block matched its checksum */
};

/* Nothing reads these addresses on this read's behalf once it is done. */
void cache_read(struct cache *cache, struct block_read *read);

/* Says that a stored block has moved. What is known of it stays, under its new address. */
void cache_follow(struct cache *cache, uint64_t old_address, uint64_t new_address,
                  uint64_t checksum);

/* Says what the disk holds at this address from now on. The cache may or may not keep a copy. */
void cache_keep_metadata(struct cache *cache, uint64_t address, const void *data,
                         enum metadata_rank rank);
void cache_forget_metadata(struct cache *cache, uint64_t address);
void cache_forget_all_metadata(struct cache *cache); /* just after the open */
bool cache_has_metadata(const struct cache *cache, uint64_t address);

/* Has the close leave the copies for an open that finds the disk in this state. */
void cache_label_metadata(struct cache *cache, struct disk_state state);

/* Whether it has room for more major pages; and whether they should wait, since the SSD lags. */
bool cache_wants_metadata(const struct cache *cache);
bool cache_is_busy(const struct cache *cache);

/* The caller fills in the members up to `done`. */
struct metadata_read {
    uint64_t address;
    void *data;
    void (*done)(struct metadata_read *read); /* never from inside cache_read_metadata() */

    /* `data` is what was last kept. If that was in an earlier run, check the page's own seal too.
     */
    bool found;

    struct cache *cache;
    uint32_t slot;
    struct request request;
};

/* Returns false, and does nothing more, if it has no copy. */
bool cache_read_metadata(struct cache *cache, struct metadata_read *read);

struct intent {
    uint64_t sequence; /* the store's number for the change */
    uint64_t volume;
    uint64_t block;
    uint32_t count;
    const void *data;
};

/* One volume's changes since its last flush. */
struct intent_stream;

struct intent_stream *intent_stream_open(struct cache *cache);

/* Flushes that are still waiting complete as not durable. */
void intent_stream_close(struct intent_stream *stream);

/* Copies a small write. A long one, or one too many, is noted as by intent_stream_skip(). */
void intent_stream_add(struct intent_stream *stream, struct guest *guest,
                       const struct intent *intent);

/* Notes a change that the SSD will not hold: flushes need the disk until it is committed. */
void intent_stream_skip(struct intent_stream *stream, uint64_t sequence);

struct intent_flush {
    struct guest *guest;
    void (*done)(struct intent_flush *flush); /* never from inside intent_stream_flush() */
    bool durable; /* else the store must commit to the disk: no room, a skip, or a failed SSD */
    struct task task;
};

/* Covers everything added to the stream so far, also what an earlier flush is still writing. */
void intent_stream_flush(struct intent_stream *stream, struct intent_flush *flush);

/* Says that the disk durably holds every change up to `sequence`, which frees their intents. */
void cache_note_committed(struct cache *cache, uint64_t sequence);

struct replay_order {
    uint64_t epoch;    /* of the run that the disk relied on; 0 if the disk does not say */
    uint64_t sequence; /* the disk holds every change up to this one */

    /* Where a replay that was cut short began, and the sum of the numbers that it applied. */
    uint64_t base;
    uint64_t applied_sum;

    int (*apply)(void *context, const struct intent *intent);
    void *context;
};

/*
 * Hands over that run's intents after `sequence`, in order, and stops if `apply` fails. It runs the
 * loop, and so may `apply`. Intents stay on the SSD until cache_note_committed() passes them.
 * Before applying any, it fails with -EBADMSG if one that is known to have been flushed cannot be
 * read, and with -ESTALE if they do not continue this disk.
 */
MUST_CHECK int cache_replay(struct cache *cache, const struct replay_order *order,
                            struct error *error);
