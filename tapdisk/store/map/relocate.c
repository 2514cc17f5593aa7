#include "tapdisk/store/map/relocate.h"

#include "tapdisk/store/space/withholding.h"

#include <errno.h>

/* A split also changes the count of each child. */
#define MOST_SPLIT_OWNERS 32

/* The caller then changes what names the page. */
static int move_page(struct txn *txn, struct space *space, const struct block_ref *from,
                     struct page *page)
{
    struct block_ref to;
    int result = op_admit(txn);
    if (!result)
        result = allocator_next(space, ALLOCATE_MOVED_PAGE, &to);
    if (result)
        return result;
    journal_note_all_volumes(txn);
    page_relocate(txn, page, to.address);
    space_move_page(space, from, &to);
    return 0;
}

int catalog_move_page(struct catalog *catalog, size_t index, struct page *page)
{
    struct txn *txn = catalog->txn;
    struct page *before = index ? catalog->pages[index - 1] : txn_root_page(txn);
    uint64_t *links = index ? before->payload.catalog.next : txn_root(txn)->first_catalog_page;
    uint64_t *link = &links[page != catalog->pages[index]];
    struct block_ref block;
    int result = space_get_page(catalog->space, page->address, &block);
    if (!result)
        result = move_page(txn, catalog->space, &block, page);
    if (!result)
        PAGE_SET(txn, before, *link, page->address);
    return result;
}

/* Gives no entry unless that volume has the node. Volumes share one only at equal offsets. */
static int find_slot(const struct map_walk *walk, size_t index, uint64_t block, unsigned level,
                     uint64_t address, struct map_slot *slot)
{
    struct volume_map volume;
    struct map_path path;
    unsigned reached;
    slot->entry = NULL;
    if (!map_walk_volume(walk, index, &volume) || volume.record->depth < level ||
        block >= map_span(volume.record->depth))
        return 0;
    int result = map_locate(&volume, block, level, &path, &reached);
    if (!result && reached == level && path.slots[level].entry->address == address)
        *slot = path.slots[level];
    return result == OP_BLOCKED ? result : 0;
}

static void add_owner(struct node_move *move, size_t volume, struct map_slot slot)
{
    uint64_t key = slot.page->address * BLOCK_BYTES +
                   (uint64_t)((uint8_t *)slot.entry - slot.page->payload.bytes);
    for (size_t i = 0; i < move->owner_count; i++)
        if (move->owners[i].slot == key)
            return;
    move->owners[move->owner_count++] = (struct node_owner){volume, key};
}

static int find_owners(const struct map_walk *walk, uint64_t block, unsigned level, size_t wanted,
                       struct node_move *move)
{
    for (; move->owner_count < wanted && move->searched_volumes < walk->volume_count;
         move->searched_volumes++) {
        size_t volume = (walk->cursor.volume + move->searched_volumes) % walk->volume_count;
        struct map_slot slot;
        int result = find_slot(walk, volume, block, level, move->address, &slot);
        if (result)
            return result;
        if (slot.entry)
            add_owner(move, volume, slot);
    }
    return 0;
}

/* The owners may have changed while the search waited. */
static int get_slots(const struct map_walk *walk, uint64_t block, unsigned level,
                     const struct node_move *move, struct map_slot *slots, size_t *count)
{
    int result = move->owner_count > 1 ? op_claim_wide(walk->catalog->txn) : 0;
    *count = 0;
    for (size_t i = 0; !result && i < move->owner_count; i++) {
        struct map_slot *slot = &slots[*count];
        result = find_slot(walk, move->owners[i].volume, block, level, move->address, slot);
        size_t same = 0;
        while (slots[same].entry != slot->entry)
            same++;
        *count += slot->entry && same == *count;
    }
    return result;
}

static int split_node(struct volume_map volume, unsigned level, const struct block_ref *node,
                      const struct map_slot *slots, size_t count)
{
    struct block_ref copy = *node;
    int result = map_copy_node(&volume, slots[0], level, ALLOCATE_MOVED_PAGE, &copy);
    if (result)
        return result;
    journal_note_all_volumes(volume.txn);
    for (size_t i = 1; i < min_u64(count, MOST_SPLIT_OWNERS); i++) {
        PAGE_SET(volume.txn, slots[i].page, slots[i].entry->address, copy.address);
        space_share(volume.space, &copy);
        space_release(volume.space, node);
    }
    return 0;
}

static int move_node(const struct map_walk *walk, const struct walk_place *place, unsigned level,
                     struct node_move *move)
{
    const struct volume_map *volume = &place->volume;
    struct block_ref node;
    struct page *page;
    int result = space_get_page(volume->space, move->address, &node);
    if (!result)
        result = pager_get(volume->txn, move->address, &page);
    if (result)
        return result;
    size_t references = block_references(&node);
    bool must_split = references > MOST_NODE_OWNERS;
    if (must_split && !move->may_split)
        return -EMLINK;

    struct map_slot slots[MOST_NODE_OWNERS + 1];
    size_t count;
    result =
        find_owners(walk, place->block, level, must_split ? MOST_SPLIT_OWNERS : references, move);
    if (!result)
        result = get_slots(walk, place->block, level, move, slots, &count);
    if (result)
        return result;
    if (must_split && count > 0)
        return split_node(*volume, level, &node, slots, count);
    result = count == references ? move_page(volume->txn, volume->space, &node, page) : -EMLINK;
    for (size_t i = 0; !result && i < count; i++)
        PAGE_SET(volume->txn, slots[i].page, slots[i].entry->address, page->address);
    return result;
}

int map_move_node(const struct map_walk *walk, const struct walk_place *place, unsigned level,
                  struct node_move *move)
{
    uint64_t address = place->path.slots[level].entry->address;
    if (move->address != address) {
        move->address = address;
        move->searched_volumes = move->owner_count = 0;
    }
    int result = move_node(walk, place, level, move);
    if (result != OP_BLOCKED)
        move->address = 0;
    return result;
}
