/*
 * The pool's volumes. Their records are in a chain of pages that stay in memory. A volume's life:
 *
 *   (created) ----------------> NAMED --deleted--> DELETING --all released--> (erased)
 *                                 ^                 ^  |  ^
 *   (import) --> DRAFT --published'                 |  |  '--a while later--.
 *                  '--given up--> ABANDONED --closed'  '--a page fails--> STUCK
 *
 * The disk records all but a NAMED one as deleted, so those are DELETING after a restart.
 */
#pragma once

#include "tapdisk/store/calls.h"
#include "tapdisk/store/map/map.h"

#define MAX_VOLUMES 16384
#define VOLUME_MAX_BYTES (1024 * TIB)

enum volume_life {
    LIFE_NAMED,
    LIFE_DRAFT,
    LIFE_ABANDONED,
    LIFE_DELETING,
    LIFE_STUCK,
};

/* It comes first in a larger structure of the layer above. */
struct catalog_entry {
    struct volume_map map;
    struct catalog *catalog;
    enum volume_life life;
    struct list link; /* unless it is named */
    unsigned holds;   /* by jobs that walk its map, which is not released meanwhile */
};

struct catalog_owner {
    size_t entry_bytes;
    void (*adopt)(struct catalog_owner *owner, struct catalog_entry *entry);
};

struct catalog {
    struct backing *backing;
    struct txn *txn;
    struct space *space;
    struct catalog_owner *owner; /* set it before the load */

    struct page **pages;
    size_t page_count;
    struct catalog_entry **volumes; /* the named ones, by name */
    size_t volume_count;
    struct list drafts;  /* and the abandoned ones */
    struct list deleted; /* and the stuck ones */

    /* The blocks written since the pool opened that do not follow the volume's block before. */
    uint64_t breaks;
};

void catalog_init(struct catalog *catalog, struct backing *backing, struct txn *txn,
                  struct space *space);
void catalog_destroy(struct catalog *catalog);

/* Runs the loop. */
MUST_CHECK int catalog_load(struct catalog *catalog, struct error *error);

/* An atomic update that makes sure of a vacant record for catalog_add(). */
MUST_CHECK int catalog_make_room(struct catalog *catalog);

/*
 * These are parts of an admitted update. catalog_add() assigns the id, and makes a draft of a
 * record with VOLUME_DELETED.
 */
struct catalog_entry *catalog_add(struct catalog *catalog, const struct volume_record *record);
void catalog_publish(struct catalog_entry *draft);
void catalog_mark_deleted(struct catalog_entry *volume);
void catalog_erase(struct catalog_entry *volume);

/* For a transition that changes no record. */
void catalog_set_life(struct catalog_entry *volume, enum volume_life life);

/* These find only named volumes. The last takes NULL for the first. */
struct catalog_entry *catalog_find_id(struct catalog *catalog, uint64_t id);
struct catalog_entry *catalog_find_name(struct catalog *catalog, const char *name);
struct catalog_entry *catalog_next(struct catalog *catalog, const struct catalog_entry *previous);

/* These find no draft that is abandoned. */
struct catalog_entry *catalog_find_draft(struct catalog *catalog, const char *handle);
bool catalog_name_is_promised(struct catalog *catalog, const char *name);

struct draft_handle catalog_handle_of(const struct catalog_entry *draft);
size_t catalog_count_with_drafts(struct catalog *catalog);

/* What the named volumes and the drafts map; and what the deleted ones still do. */
uint64_t catalog_logical_bytes(const struct catalog *catalog);
uint64_t catalog_deleting_bytes(const struct catalog *catalog);
