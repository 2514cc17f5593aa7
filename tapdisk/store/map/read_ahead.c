#include "tapdisk/store/map/read_ahead.h"

#include "common/memory.h"

#include <stdlib.h>

/* A disk reads a page this close after the last one without a seek. */
#define NEAR_BLOCKS 16

static const struct map_entry *loaded_node(const struct volume_map *volume, uint64_t address)
{
    const struct page *page = address ? pager_peek(volume->txn, address) : NULL;
    return page ? page->payload.entries : NULL;
}

/*
 * Goes down to the entries of `level`, from the block's on. They are NULL in a hole. Returns the
 * address of a node on the way that is not in memory, or 0.
 */
static uint64_t descend(const struct volume_map *volume, uint64_t block, unsigned level,
                        struct map_run *run)
{
    *run = (struct map_run){.entries = &volume->record->root};
    for (unsigned above = volume->record->depth; above > level; above--) {
        uint64_t address = run->entries->address;
        const struct map_entry *node = loaded_node(volume, address);
        if (!node) {
            uint64_t span = map_span(above - level);
            *run = (struct map_run){.length = span - block / map_span(level) % span};
            return address;
        }
        uint64_t index = block / map_span(above - 1) % NODE_ENTRIES;
        *run = (struct map_run){&node[index], NODE_ENTRIES - index};
    }
    return 0;
}

/* The entries for the block's leaf and the later ones under its parent, if that is loaded. */
static struct map_run leaves_from(const struct volume_map *volume, uint64_t block)
{
    struct map_run run;
    descend(volume, block, 1, &run);
    return run.entries ? run : (struct map_run){0};
}

bool read_ahead_peek(const struct volume_map *volume, uint64_t block, struct map_run *run)
{
    return descend(volume, block, 0, run) == 0;
}

/* Nobody waits for it, so it may outlast the volume. */
struct leaf_fetch {
    struct page_fetch fetch;
    uint64_t addresses[];
};

static void free_fetch(struct page_fetch *fetch)
{
    free(CONTAINER_OF(fetch, struct leaf_fetch, fetch));
}

uint64_t read_ahead_far_leaves(const struct volume_map *volume, uint64_t block, uint64_t end)
{
    if (volume->record->depth < 2)
        return end;
    uint64_t leaf = block / NODE_ENTRIES;
    uint64_t last = min_u64(divide_up(min_u64(end, volume_blocks(volume)), NODE_ENTRIES),
                            leaf + pager_fetch_limit(volume->txn) / 2);
    if (leaf >= last)
        return end;
    struct leaf_fetch *far = allocate_zeroed(1, sizeof(*far) + (last - leaf) * sizeof(uint64_t));
    far->fetch = (struct page_fetch){.addresses = far->addresses, .done = free_fetch};
    while (leaf < last) {
        struct map_run leaves;
        struct segment_offset place;
        uint64_t absent = descend(volume, leaf * NODE_ENTRIES, 1, &leaves);
        if (absent) {
            if (find_segment_offset(&volume->backing->layout, absent, &place))
                pager_prefetch(volume->txn, absent);
            break;
        }
        uint64_t count = min_u64(leaves.length, last - leaf);
        for (uint64_t i = 0; leaves.entries && i < count; i++) {
            uint64_t address = leaves.entries[i].address;
            if (find_segment_offset(&volume->backing->layout, address, &place) &&
                !pager_knows(volume->txn, address))
                far->addresses[far->fetch.count++] = address;
        }
        leaf += count;
    }
    if (far->fetch.count > 0)
        pager_fetch(volume->txn, &far->fetch);
    else
        free(far);
    return leaf * NODE_ENTRIES;
}

/* `last` starts as 0. Returns false once the run is over. */
static bool extend_run(const struct volume_map *volume, uint64_t *last, uint64_t address)
{
    if (*last ? address - *last > NEAR_BLOCKS : pager_knows(volume->txn, address))
        return false;
    pager_prefetch(volume->txn, address);
    *last = address;
    return true;
}

/* Fetched as each leaf needs its own, the summary's pages would cost two seeks apiece. */
static void read_ahead_witnesses(const struct volume_map *volume, uint64_t first_leaf)
{
    struct segment_offset place;
    if (pager_knows(volume->txn, first_leaf) ||
        !find_segment_offset(&volume->backing->layout, first_leaf, &place) ||
        place.segment >= txn_root(volume->txn)->opened_segments)
        return;
    for (; place.index < SEGMENT_BLOCKS; place.index += PAGE_FINGERPRINTS)
        pager_prefetch(volume->txn, summary_page_address(&volume->backing->layout, place));
}

void read_ahead_leaves(const struct volume_map *volume, uint64_t block, size_t most)
{
    struct map_run leaves = leaves_from(volume, block);
    struct segment_offset place;
    if (leaves.length > 1)
        read_ahead_witnesses(volume, leaves.entries->address);
    for (uint64_t i = 0, last = 0; i < min_u64(leaves.length, most); i++) {
        uint64_t address = leaves.entries[i].address;
        if (!find_segment_offset(&volume->backing->layout, address, &place) ||
            !extend_run(volume, &last, address))
            return;
    }
}
