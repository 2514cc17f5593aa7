/* For those who go through a volume in order. None of these waits for a page. */
#pragma once

#include "tapdisk/store/map/map.h"

/* Like map_find(), but outside an operation too. Returns false if a node is not in memory. */
bool read_ahead_peek(const struct volume_map *volume, uint64_t block, struct map_run *run);

/*
 * Has the absent leaves of the blocks before `end` read as background work, in the order in which
 * they lie. Returns how far it got: a parent that is absent must arrive first.
 */
uint64_t read_ahead_far_leaves(const struct volume_map *volume, uint64_t block, uint64_t end);

/*
 * If the leaf that the block needs is absent, this asks for it and for those that follow, for as
 * long as that takes a disk only one seek.
 */
void read_ahead_leaves(const struct volume_map *volume, uint64_t block, size_t most);
