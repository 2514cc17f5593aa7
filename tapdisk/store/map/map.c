#include "tapdisk/store/map/map.h"

#include "common/memory.h"

uint64_t map_span(unsigned level)
{
    uint64_t span = 1;
    while (level-- > 0)
        span *= NODE_ENTRIES;
    return span;
}

unsigned map_depth_for(uint64_t blocks)
{
    unsigned depth = 1;
    while (map_span(depth) < blocks)
        depth++;
    return depth;
}

uint64_t volume_blocks(const struct volume_map *volume)
{
    return divide_up(volume->record->size_bytes, BLOCK_BYTES);
}

static struct map_slot root_slot(struct volume_map *volume)
{
    return (struct map_slot){volume->page, &volume->record->root};
}

static struct map_slot root_to_change(struct volume_map *volume)
{
    journal_note_volume(volume->txn, volume->record->id);
    return root_slot(volume);
}

int map_get_node(const struct volume_map *volume, uint64_t address, struct page **node)
{
    struct segment_offset place;
    if (!find_segment_offset(&volume->backing->layout, address, &place))
        return report_damage(volume->backing, "a map names a node outside the pool", address);
    return pager_get(volume->txn, address, node);
}

/* From the entry at `level` to the one below it that covers the block. */
static int descend(struct volume_map *volume, const struct map_entry *entry, unsigned level,
                   uint64_t block, struct map_slot *below)
{
    int result = map_get_node(volume, entry->address, &below->page);
    if (!result)
        below->entry = &below->page->payload.entries[block / map_span(level - 1) % NODE_ENTRIES];
    return result;
}

int map_find(struct volume_map *volume, uint64_t block, struct map_run *run)
{
    struct map_slot slot = root_slot(volume);
    for (unsigned level = volume->record->depth; level > 0; level--) {
        bool is_hole = !slot.entry->address;
        int result = is_hole ? 0 : descend(volume, slot.entry, level, block, &slot);
        if (is_hole || result) {
            *run = (struct map_run){.length = map_span(level) - block % map_span(level)};
            return result;
        }
    }
    *run = (struct map_run){slot.entry, NODE_ENTRIES - block % NODE_ENTRIES};
    return 0;
}

int map_locate(struct volume_map *volume, uint64_t block, unsigned lowest, struct map_path *path,
               unsigned *level)
{
    *level = volume->record->depth;
    path->slots[*level] = root_slot(volume);
    for (; *level > lowest && path->slots[*level].entry->address; --*level) {
        int result =
            descend(volume, path->slots[*level].entry, *level, block, &path->slots[*level - 1]);
        if (result)
            return result;
    }
    return 0;
}

static int admit_node(struct volume_map *volume, enum allocation purpose, struct block_ref *block)
{
    int result = op_admit(volume->txn);
    return result ? result : allocator_next(volume->space, purpose, block);
}

static struct page *install_node(struct volume_map *volume, const struct block_ref *block,
                                 struct map_slot slot)
{
    space_claim(volume->space, block, USE_PAGE);
    PAGE_SET(volume->txn, slot.page, slot.entry->address, block->address);
    return page_create(volume->txn, block->address);
}

static int get_children(struct volume_map *volume, const struct page *node, unsigned level,
                        struct block_ref *children)
{
    int result = op_claim_wide(volume->txn);
    for (size_t i = 0; !result && i < NODE_ENTRIES; i++) {
        const struct map_entry *entry = &node->payload.entries[i];
        if (entry->address)
            result = (level > 1 ? space_get_page : space_get_data)(volume->space, entry->address,
                                                                   &children[i]);
        if (result == OP_BLOCKED)
            space_prefetch(volume->space, entry, NODE_ENTRIES - i);
    }
    return result;
}

int map_copy_node(struct volume_map *volume, struct map_slot slot, unsigned level,
                  enum allocation purpose, struct block_ref *node)
{
    struct block_ref copy;
    struct block_ref children[NODE_ENTRIES];
    struct page *original;
    int result = pager_get(volume->txn, node->address, &original);
    if (!result)
        result = admit_node(volume, purpose, &copy);
    if (!result)
        result = get_children(volume, original, level, children);
    if (result)
        return result;

    struct page *page = install_node(volume, &copy, slot);
    PAGE_SET(volume->txn, page, page->payload, original->payload);
    for (size_t i = 0; i < NODE_ENTRIES; i++)
        if (original->payload.entries[i].address)
            space_share(volume->space, &children[i]);
    space_release(volume->space, node);
    *node = copy;
    return 0;
}

static int own_node(struct volume_map *volume, struct map_slot slot, unsigned level)
{
    struct block_ref node;
    if (!slot.entry->address) {
        int result = admit_node(volume, ALLOCATE_PAGE, &node);
        if (!result)
            install_node(volume, &node, slot);
        return result;
    }
    int result = space_get_page(volume->space, slot.entry->address, &node);
    if (result == OP_BLOCKED)
        pager_prefetch(volume->txn, slot.entry->address);
    if (!result && block_references(&node) > 1)
        result = map_copy_node(volume, slot, level, ALLOCATE_PAGE, &node);
    return result;
}

int map_own(struct volume_map *volume, uint64_t block, struct map_path *path)
{
    path->slots[volume->record->depth] = root_to_change(volume);
    int result = 0;
    for (unsigned level = volume->record->depth; !result && level > 0; level--) {
        result = own_node(volume, path->slots[level], level);
        if (!result)
            result =
                descend(volume, path->slots[level].entry, level, block, &path->slots[level - 1]);
    }
    return result;
}

static uint64_t mapped_under(const struct map_entry *entry, unsigned level)
{
    return level > 0 ? entry->mapped_blocks : entry->address != 0;
}

static void set_entry(struct volume_map *volume, const struct map_path *path, unsigned level,
                      struct map_entry entry)
{
    struct map_slot slot = path->slots[level];
    uint64_t gain = mapped_under(&entry, level) - mapped_under(slot.entry, level); /* may wrap */
    PAGE_SET(volume->txn, slot.page, *slot.entry, entry);
    while (gain != 0 && ++level <= volume->record->depth) {
        slot = path->slots[level];
        PAGE_SET(volume->txn, slot.page, slot.entry->mapped_blocks,
                 slot.entry->mapped_blocks + gain);
    }
}

void map_set(struct volume_map *volume, const struct map_path *path, struct map_entry entry)
{
    set_entry(volume, path, 0, entry);
}

/* The state of one descent of map_clear_some(). */
struct clearing {
    struct volume_map *volume;
    struct map_path path;
    struct block_ref nodes[MAP_MAX_DEPTH + 1]; /* what each slot of the path points to */
    uint64_t next;
    uint64_t end;
};

static void unmap(struct clearing *clearing, unsigned level)
{
    set_entry(clearing->volume, &clearing->path, level, (struct map_entry){0});
    space_release(clearing->volume->space, &clearing->nodes[level]);
}

/* Frees the nodes that have become empty, starting with the one that holds the level's slot. */
static void prune(struct clearing *clearing, unsigned level)
{
    const struct map_slot *slots = clearing->path.slots;
    for (; level < clearing->volume->record->depth; level++) {
        if (slots[level + 1].entry->mapped_blocks > 0 ||
            !is_all_zero(&slots[level].page->payload, PAYLOAD_BYTES))
            return;
        unmap(clearing, level + 1);
    }
}

static int clear_in_leaf(struct clearing *clearing)
{
    struct volume_map *volume = clearing->volume;
    uint64_t end = min_u64(clearing->end, round_up(clearing->next + 1, NODE_ENTRIES));
    struct map_slot *slot = &clearing->path.slots[0];
    for (; clearing->next < end; clearing->next++, slot->entry++) {
        if (!slot->entry->address)
            continue;
        int result = op_admit(volume->txn);
        if (!result)
            result = space_get_data(volume->space, slot->entry->address, &clearing->nodes[0]);
        if (result) {
            space_prefetch(volume->space, slot->entry, end - clearing->next);
            return result;
        }
        unmap(clearing, 0);
    }
    prune(clearing, 0);
    return 0;
}

/* A shared node need not be copied to clear what is a hole already. */
static int skip_hole(struct clearing *clearing)
{
    struct map_run run;
    int result = map_find(clearing->volume, clearing->next, &run);
    if (!result && !run.entries)
        clearing->next += run.length;
    for (uint64_t i = 0; !result && run.entries && i < run.length && !run.entries[i].address; i++)
        clearing->next++;
    return result;
}

static int clear_below(struct clearing *clearing)
{
    struct volume_map *volume = clearing->volume;
    uint64_t block = clearing->next;
    for (unsigned level = clearing->volume->record->depth; level > 0; level--) {
        struct map_slot slot = clearing->path.slots[level];
        struct block_ref *node = &clearing->nodes[level];
        uint64_t end = round_up(block + 1, map_span(level));
        int result =
            slot.entry->address ? space_get_page(volume->space, slot.entry->address, node) : 0;
        if (result)
            return result;

        bool shared = slot.entry->address && block_references(node) > 1;
        bool whole = block % map_span(level) == 0 && end <= clearing->end;
        if (!slot.entry->address || (shared && whole)) {
            if (shared)
                unmap(clearing, level);
            prune(clearing, level);
            clearing->next = end;
            return 0;
        }
        if (shared) {
            result = skip_hole(clearing);
            if (result || clearing->next > block)
                return result;
            result = map_copy_node(volume, slot, level, ALLOCATE_PAGE_FROM_RESERVE, node);
        }
        if (!result)
            result = descend(volume, slot.entry, level, block, &clearing->path.slots[level - 1]);
        if (result)
            return result;
    }
    return clear_in_leaf(clearing);
}

int map_clear_some(struct volume_map *volume, uint64_t *next, uint64_t end)
{
    /* Nothing is mapped past the volume's end, so nodes that straddle it can go whole. */
    struct clearing clearing = {
        .volume = volume, .next = *next, .end = end < volume_blocks(volume) ? end : UINT64_MAX};
    clearing.path.slots[volume->record->depth] = root_to_change(volume);
    int result = op_admit(volume->txn);
    if (!result)
        result = clear_below(&clearing);
    *next = min_u64(clearing.next, end);
    return result;
}

int map_deepen(struct volume_map *volume, unsigned depth)
{
    struct volume_record *record = volume->record;
    struct map_slot slot = root_to_change(volume);
    while (record->depth < depth) {
        struct block_ref block;
        struct map_entry root = record->root;
        int result =
            root.address ? admit_node(volume, ALLOCATE_PAGE, &block) : op_admit(volume->txn);
        if (result)
            return result;
        if (root.address) {
            struct page *page = install_node(volume, &block, slot);
            PAGE_SET(volume->txn, page, page->payload.entries[0], root);
        }
        PAGE_SET(volume->txn, volume->page, record->depth, record->depth + 1);
    }
    return 0;
}
