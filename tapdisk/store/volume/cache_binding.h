/*
 * Ties a pool to its cache device. The root page holds a token, which the cache must match, and a
 * mark that says that flushed writes may be on the cache alone; the volumes concerned hold the same
 * mark. It is durable before any flush relies on the cache, and goes when the pool has been idle
 * for a while. Beside the mark stands the run of the cache that it relies on, since either device
 * may be put back to a copy of itself.
 *
 *   STARTING --a mark is set--> REPLAYING --> STARTING
 *   STARTING --> ATTACHED, or NONE if it has no cache, or LOST if it should have one
 *   ATTACHED --the device fails--> LOST
 *   ATTACHED, LOST --detach--> NONE --attach--> ATTACHED
 */
#pragma once

#include "tapdisk/cache/cache.h"
#include "tapdisk/store/calls.h"
#include "tapdisk/store/io/backing.h"

struct cache_binding;

/* For a cache that is being formatted with its pool. */
struct cache_setup cache_setup_for(const struct backing *backing, const struct pool_device *device,
                                   const struct cache_settings *settings, uint64_t token);

/*
 * Opens the cache and applies its intents, running the loop. `complete` says that the pool holds
 * every acknowledged write even without them.
 */
MUST_CHECK int cache_binding_open(struct cache_binding *binding, bool complete,
                                  struct error *error);

/* Leaves the cache unopened, for a pool that is known to hold every acknowledged write. */
void cache_binding_do_without(struct cache_binding *binding);

/* Clears the mark, running the loop. The next commit makes the cache dispensable. */
void cache_binding_stop(struct cache_binding *binding);
void cache_binding_close(struct cache_binding *binding);

void cache_binding_set_discard(struct cache_binding *binding, enum discard_mode mode);
void cache_binding_note_commit(struct cache_binding *binding);
void cache_binding_get_status(const struct cache_binding *binding, struct cache_status *status);

/* Says that a block of data has moved, so that it stays cached. It never blocks. */
void cache_binding_follow(struct cache_binding *binding, uint64_t old_address, uint64_t new_address,
                          uint64_t checksum);

/* For the job that has pages of metadata copied to the cache. cache.h describes the first three. */
bool cache_binding_has_page(const struct cache_binding *binding, uint64_t address);
bool cache_binding_wants_pages(const struct cache_binding *binding);
bool cache_binding_is_busy(const struct cache_binding *binding);
void cache_binding_watch_attaches(struct cache_binding *binding, struct callback on_attach);

/* NULL unless its device is in use, working or not. */
struct cache *cache_binding_cache(const struct cache_binding *binding);

/* The pool's cache_calls.h describes these. */
void cache_binding_drain(struct cache_binding *binding, struct pool_call *call);
void cache_binding_detach(struct cache_binding *binding, struct workers *workers,
                          struct pool_call *call);
void cache_binding_attach(struct cache_binding *binding, const struct pool_device *device,
                          const struct cache_settings *settings, struct workers *workers,
                          struct pool_call *call);
