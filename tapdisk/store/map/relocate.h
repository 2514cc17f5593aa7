/* Moves a page of a map or of the catalog to a new block, for all its owners at once. */
#pragma once

#include "tapdisk/store/map/walk.h"

/* As many as one atomic update can change. */
#define MOST_NODE_OWNERS 128

struct node_owner {
    size_t volume; /* in the walk's list */
    uint64_t slot; /* tells two volumes with one parent from two parents */
};

/* The search for a node's parents, which outlasts waits. It starts zeroed, and can be reused. */
struct node_move {
    bool may_split; /* a node with more parents than that, into copies with a few each */

    uint64_t address;
    size_t searched_volumes;
    size_t owner_count;
    struct node_owner owners[MOST_NODE_OWNERS];
};

/*
 * Atomic updates. The first moves the node that the place's slot at that level names, and fails
 * with -EMLINK if not all its parents can be found.
 */
MUST_CHECK int map_move_node(const struct map_walk *walk, const struct walk_place *place,
                             unsigned level, struct node_move *move);

/* `page` is number `index` of the catalog, or its twin. */
MUST_CHECK int catalog_move_page(struct catalog *catalog, size_t index, struct page *page);
