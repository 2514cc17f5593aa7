/* For the files of this folder alone. */
#pragma once

#include "tapdisk/store/volume/cache_binding.h"
#include "tapdisk/store/volume/read_stream.h"
#include "tapdisk/store/volume/volume.h"

/* Only an attach gives such a pool a cache. */
#define NO_CACHE_TOKEN 0

enum binding_state {
    BINDING_STARTING,
    BINDING_REPLAYING,
    BINDING_NONE,
    BINDING_ATTACHED,
    BINDING_LOST,
};

struct cache_binding {
    struct backing *backing;
    struct txn *txn;
    struct space *space;
    struct catalog *catalog;
    struct loop *loop;
    struct root_page *root;

    struct pool_device device;
    struct cache_settings settings;
    enum discard_mode discard;
    bool accepts_loss;
    bool expects_no_cache;

    enum binding_state state;
    struct cache *cache; /* or NULL; one that is lost stays until a detach */
    uint64_t last_flush;
    struct timer idle;
    struct metadata_op marking;
    bool is_marking;
    uint64_t volume_to_mark; /* an id */
    uint64_t needed_until;   /* the journal position by which the mark is gone from the disk too */
    bool has_missed_writes;  /* of pages, while it had no cache */
    struct callback on_attach;
};

struct volume_set {
    struct backing *backing;
    struct txn *txn;
    struct space *space;
    struct catalog *catalog;
    struct dedup *dedup;
    struct loop *loop;

    struct catalog_owner owner;
    struct cache_binding binding;
    struct callback on_deletion;
    struct interference interference;
    struct list draft_waiters; /* operations, for a draft to be closed */
    struct read_windows windows;
};

struct volume {
    struct catalog_entry entry;
    struct volume_set *set;
    struct volume_record *record;

    struct stage stage;
    struct read_stream stream;
    uint64_t write_end; /* the offset after the last write */
    unsigned users;
    uint64_t last_change;
    struct intent_stream *intents; /* while it has users, if the pool writes behind */
    uint64_t marked_at; /* the journal position of the commit that sets its `cache_mark` */
};

void volume_read(struct volume *volume, struct request *request);
void volume_write(struct volume *volume, struct request *request);
void volume_clear(struct volume *volume, struct request *request);
void volume_describe(struct volume *volume, struct request *request);

/* Completes a change, after a flush if it asked for one. */
void volume_complete(struct volume *volume, struct request *request, int result);

/* Numbers a change, in the operation that made it. The cache may hold `written` as an intent. */
void volume_note_change(struct volume *volume, struct guest *guest, struct intent *written);

/* Atomic updates that deepen the map if need be. The last sets the size, and may go on. */
MUST_CHECK int volume_change_size(struct volume *volume, uint64_t size_bytes);

/* The last user of this volume, which may be a draft, has closed it. */
void draft_note_idle(struct volume *volume);

void cache_binding_init(struct cache_binding *binding, struct catalog *catalog,
                        const struct pool_setup *setup);
struct cache_setup cache_binding_setup(struct cache_binding *binding, uint64_t token);
uint64_t cache_binding_draw_token(struct cache_binding *binding);

/* Atomic updates. A new token clears the mark too. */
MUST_CHECK int cache_binding_clear_mark(struct cache_binding *binding);
MUST_CHECK int cache_binding_set_token(struct cache_binding *binding, uint64_t token);

/* Sends the volumes' requests to this cache from now on, or to none. */
void cache_binding_use(struct cache_binding *binding, struct cache *cache);

/* The cache's copies of pages: from the pool's recovery on, once it is open, and before it closes.
 */
void cache_copies_start(struct cache_binding *binding);
void cache_copies_note_opened(struct cache_binding *binding);
void cache_copies_note_closing(struct cache_binding *binding);

/* Gives the volume a stream of intents just while it has users and the pool writes behind. */
void cache_binding_update_stream(struct volume *volume);

/* Whether a flush of the volume may rely on the cache now. If not, it prepares for later ones. */
bool cache_binding_allows_intents(struct volume *volume);
bool cache_binding_is_marked(const struct volume *volume);
