/*
 * A write goes in extents of up to 1 MiB. Each is hashed, waits for its guest's turn at the disk,
 * and is then shared or staged and mapped, block by block. That is all that completion waits for.
 * Blocks that it would share are read first, and so are damaged ones that its data could mend.
 */
#include "common/memory.h"
#include "tapdisk/store/map/read_ahead.h"
#include "tapdisk/store/space/damage.h"
#include "tapdisk/store/volume/vetting.h"

#include <stdlib.h>

#define LEAVES_AHEAD 64

struct volume_write {
    struct volume *volume;
    struct request *request;
    struct hashed_extent hashed;
    struct metadata_op op;
    bool dedups;
    bool is_sequential;

    uint64_t first_block; /* of the extent */
    const uint8_t *data;
    struct write_extent extent;
    uint32_t next;
    struct vetting *vetting; /* made when the extent first needs one */
    uint32_t searched;       /* for blocks to vet, while `searches` */
    bool searches;
    bool has_offered_mends;
    struct fingerprint *fingerprints;
    uint64_t checksums[];
};

static const uint8_t *block_data(const struct volume_write *write, uint32_t index)
{
    return write->data + (size_t)index * BLOCK_BYTES;
}

static bool is_zero(const struct volume_write *write, uint32_t index)
{
    return is_all_zero(block_data(write, index), BLOCK_BYTES);
}

/* These set `address` to a stored block that should hold the same data, or to 0. */
typedef int block_search(struct volume_write *write, uint32_t index, uint64_t *address);

static int find_shareable(struct volume_write *write, uint32_t index, uint64_t *address)
{
    struct block_ref match;
    int result = dedup_find(write->volume->set->dedup, &write->extent, index, &match);
    *address = match.address;
    return result;
}

/* A checksum is no proof against a guest, so a block that others may share needs its fingerprint
 * too. */
static int find_mendable(struct volume_write *write, uint32_t index, uint64_t *address)
{
    struct volume_set *set = write->volume->set;
    struct map_run run;
    int result = map_find(&write->volume->entry.map, write->first_block + index, &run);
    *address = 0;
    if (result == OP_BLOCKED)
        return result;
    if (!result && run.entries && run.entries->checksum == write->checksums[index] &&
        damage_is_possible(set->space, run.entries->address) && damage_trusts_maps(set->space)) {
        struct block_ref own;
        result = space_get_data(set->space, run.entries->address, &own);
        if (result)
            return result == OP_BLOCKED ? result : 0;
        bool is_private = block_use_of(&own) == USE_PRIVATE;
        *address = is_private || write->dedups ? own.address : 0;
        return is_private ? 0 : dedup_confirm(set->dedup, &write->fingerprints[index], address);
    }
    *address = write->dedups ? damage_find(set->space, write->checksums[index]) : 0;
    return dedup_confirm(set->dedup, &write->fingerprints[index], address);
}

/* Covers the rest of the extent at once, so that neighbours are read together. */
static int vet(struct volume_write *write, block_search *search)
{
    struct volume_set *set = write->volume->set;
    if (!write->vetting)
        write->vetting = vetting_new(set, &write->hashed, write->request->guest);
    write->searched = write->searches ? write->searched : write->next;
    write->searches = true;
    for (; write->searched < write->extent.count; write->searched++) {
        uint64_t address = 0;
        int result = is_zero(write, write->searched) ? 0 : search(write, write->searched, &address);
        if (result)
            return result;
        if (address && !staging_find(set->txn, address))
            vetting_add(write->vetting, write->searched, address);
    }
    write->searches = false;
    write->has_offered_mends = true;
    return vetting_run(write->vetting);
}

/* Forgets a match that cannot be read. One that is still staged will be written from memory. */
static int find_readable(struct volume_write *write, struct block_ref *match)
{
    struct volume_set *set = write->volume->set;
    for (;;) {
        int result = dedup_find(set->dedup, &write->extent, write->next, match);
        if (result || !match->address || staging_find(set->txn, match->address))
            return result;
        enum verdict verdict = write->vetting
                                   ? vetting_verdict(write->vetting, write->next, match->address)
                                   : VERDICT_NONE;
        if (verdict == VERDICT_BAD)
            match->address = 0;
        if (verdict != VERDICT_NONE || (result = vet(write, find_shareable)))
            return result;
    }
}

/* A search that had to wait goes on before anything else, since it holds a pin. */
static int finish_searching(struct volume_write *write)
{
    if (!write->has_offered_mends &&
        (write->searches || damage_count(write->volume->set->space) > 0))
        return vet(write, find_mendable);
    write->has_offered_mends = true;
    return write->searches ? vet(write, find_shareable) : 0;
}

/* Stages the next block at a new address. */
static int store_new(struct volume_write *write, struct block_ref *block)
{
    struct volume_set *set = write->volume->set;
    struct page *summary = NULL;
    int result = staging_admit(set->txn);
    if (!result)
        result = allocator_next(set->space, ALLOCATE_DATA, block);
    if (!result && write->dedups)
        result = dedup_get_summary(set->dedup, block->place, &summary);
    if (result)
        return result;
    staging_add(set->txn, block->address, block_data(write, write->next));
    space_claim(set->space, block, write->dedups ? USE_SHAREABLE : USE_PRIVATE);
    if (write->dedups)
        dedup_note(set->dedup, &write->extent, write->next, block, summary);
    return 0;
}

static int store_block(struct volume_write *write, const struct map_path *path)
{
    struct volume_set *set = write->volume->set;
    struct block_ref old = {.address = path->slots[0].entry->address};
    struct block_ref block = {0};
    int result = op_admit(set->txn);
    if (!result && old.address) {
        result = space_get_data(set->space, old.address, &old);
        if (result == OP_BLOCKED && write->is_sequential)
            space_prefetch_onward(set->space, old.address);
    }
    if (!result && write->dedups)
        result = find_readable(write, &block);
    if (result)
        return result;

    if (block.address) {
        space_share(set->space, &block);
        dedup_note(set->dedup, &write->extent, write->next, &block, NULL);
    } else {
        result = store_new(write, &block);
        if (result)
            return result;
    }
    /* A segment's first block may follow the last of another. */
    const struct map_slot *slot = &path->slots[0];
    set->catalog->breaks += slot->entry != slot->page->payload.entries && block.place.index > 0 &&
                            slot->entry[-1].address + 1 != block.address;
    map_set(
        &write->volume->entry.map, path,
        (struct map_entry){.address = block.address, .checksum = write->checksums[write->next]});
    if (old.address)
        space_release(set->space, &old);
    return 0;
}

static int store_in_leaf(struct volume_write *write)
{
    uint64_t block = write->first_block + write->next;
    uint64_t end = min_u64(write->extent.count, write->next + NODE_ENTRIES - block % NODE_ENTRIES);
    struct map_path path;
    if (write->is_sequential)
        read_ahead_leaves(&write->volume->entry.map, block, LEAVES_AHEAD);
    int result = map_own(&write->volume->entry.map, block, &path);
    while (!result && write->next < end && !is_zero(write, write->next)) {
        result = store_block(write, &path);
        if (result == OP_BLOCKED)
            space_prefetch(write->volume->set->space, path.slots[0].entry, end - write->next);
        if (!result) {
            write->next++;
            path.slots[0].entry++;
        }
    }
    return result;
}

static int store_zeroes(struct volume_write *write)
{
    uint32_t end = write->next + 1;
    while (end < write->extent.count && is_zero(write, end))
        end++;
    int result = 0;
    while (!result && write->next < end) {
        uint64_t next = write->first_block + write->next;
        result = map_clear_some(&write->volume->entry.map, &next, write->first_block + end);
        write->next = (uint32_t)(next - write->first_block);
    }
    return result;
}

static int store_extent(struct metadata_op *op)
{
    struct volume_write *write = CONTAINER_OF(op, struct volume_write, op);
    uint32_t first = write->next;
    int result = finish_searching(write);
    if (!result && write->dedups)
        result = dedup_survey(write->volume->set->dedup, &write->extent);
    while (!result && write->next < write->extent.count)
        result = is_zero(write, write->next) ? store_zeroes(write) : store_in_leaf(write);
    if (!result && write->dedups)
        dedup_note_extent(write->volume->set->dedup, &write->extent);
    if (write->next > first) {
        struct intent written = {.block = write->first_block + first,
                                 .count = write->next - first,
                                 .data = block_data(write, first)};
        volume_note_change(write->volume, write->request->guest, &written);
    }
    return result;
}

static void start_extent(struct volume_write *write);

static uint64_t blocks_left(const struct volume_write *write)
{
    return (write->request->offset + write->request->length) / BLOCK_BYTES - write->first_block;
}

static void finish_extent(struct metadata_op *op, int result)
{
    struct volume_write *write = CONTAINER_OF(op, struct volume_write, op);
    if (write->vetting)
        vetting_free(write->vetting);
    write->first_block += write->extent.count;
    write->data = block_data(write, write->extent.count);
    if (result == 0 && blocks_left(write) > 0) {
        start_extent(write);
        return;
    }
    volume_complete(write->volume, write->request, result);
    free(write);
}

static void wait_for_turn(struct hashed_extent *hashed)
{
    struct volume_write *write = CONTAINER_OF(hashed, struct volume_write, hashed);
    if (write->dedups)
        dedup_begin(write->volume->set->dedup, &write->extent);
    struct turn turn = {.guest = write->request->guest,
                        .withdrawn = write->request->withdrawn,
                        .kind = TURN_APPEND,
                        .bytes = (uint64_t)write->extent.count * BLOCK_BYTES};
    op_start_in_turn(write->volume->set->txn, &write->op, turn, store_extent, finish_extent);
}

static void start_extent(struct volume_write *write)
{
    write->next = 0;
    write->vetting = NULL;
    write->has_offered_mends = false;
    write->extent = (struct write_extent){
        .fingerprints = write->fingerprints,
        .count = (uint32_t)min_u64(blocks_left(write), EXTENT_MAX_BLOCKS),
    };
    write->hashed = (struct hashed_extent){
        .data = write->data,
        .count = write->extent.count,
        .checksums = write->checksums,
        .fingerprints = write->dedups ? write->fingerprints : NULL,
        .done = wait_for_turn,
    };
    hashing_start(write->volume->set->dedup, &write->hashed);
}

void volume_write(struct volume *volume, struct request *request)
{
    uint64_t most = min_u64(request->length / BLOCK_BYTES, EXTENT_MAX_BLOCKS);
    struct volume_write *write =
        allocate_zeroed(1, sizeof(*write) + most * (sizeof(uint64_t) + sizeof(struct fingerprint)));
    write->volume = volume;
    write->request = request;
    write->dedups = dedup_is_on(volume->set->dedup) && !(volume->record->flags & VOLUME_NO_DEDUP);
    write->is_sequential = request->offset == volume->write_end && request->offset > 0;
    volume->write_end = request->offset + request->length;
    write->first_block = request->offset / BLOCK_BYTES;
    write->data = request->data;
    write->fingerprints = (void *)(write->checksums + most);
    start_extent(write);
}
