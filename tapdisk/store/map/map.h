/*
 * A volume's map: a radix tree from its blocks to stored ones. Nodes are counted like data, so a
 * clone shares the root, and a shared node is copied when one of its owners changes it.
 * All of these are parts of an operation.
 */
#pragma once

#include "tapdisk/store/space/space.h"

/* A volume's record, with the page that holds it and the layers below. */
struct volume_map {
    struct backing *backing;
    struct txn *txn;
    struct space *space;
    struct page *page;
    struct volume_record *record;
};

uint64_t volume_blocks(const struct volume_map *volume);

/* The blocks that one entry covers at this level. A leaf's entries are at level 0. */
uint64_t map_span(unsigned level);
unsigned map_depth_for(uint64_t blocks);

struct map_run {
    const struct map_entry *entries; /* to the end of the leaf, or NULL for a hole */
    uint64_t length;
};

/* On failure, `run->length` reaches to the end of the node that cannot be read. */
MUST_CHECK int map_find(struct volume_map *volume, uint64_t block, struct map_run *run);

struct map_slot {
    struct page *page;
    struct map_entry *entry;
};

/* By level, up to the root's entry in the catalog. */
struct map_path {
    struct map_slot slots[MAP_MAX_DEPTH + 1];
};

/*
 * Fills in the path down to level `lowest`, but stops at a slot whose node is absent or cannot be
 * read. `*level` is where it has stopped.
 */
MUST_CHECK int map_locate(struct volume_map *volume, uint64_t block, unsigned lowest,
                          struct map_path *path, unsigned *level);

MUST_CHECK int map_get_node(const struct volume_map *volume, uint64_t address, struct page **node);

/* Gives the slot a copy of its shared node. `node` then describes the copy. */
MUST_CHECK int map_copy_node(struct volume_map *volume, struct map_slot slot, unsigned level,
                             enum allocation purpose, struct block_ref *node);

/* Makes every node above the block exist and belong to this volume alone. */
MUST_CHECK int map_own(struct volume_map *volume, uint64_t block, struct map_path *path);

/* Sets the path's leaf entry. The caller counts the references. */
void map_set(struct volume_map *volume, const struct map_path *path, struct map_entry entry);

/* Unmaps blocks from `*next`, one leaf or one shared subtree at most, and advances `*next`. */
MUST_CHECK int map_clear_some(struct volume_map *volume, uint64_t *next, uint64_t end);

MUST_CHECK int map_deepen(struct volume_map *volume, unsigned depth);
