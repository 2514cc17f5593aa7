/*
 * Volumes share leaves only at equal offsets, so each is searched only at the suspect leaves'. The
 * reads themselves record damage, and mend it from the cache.
 */
#include "tapdisk/store/jobs/scrub_state.h"

#define REMEMBERED_ENTRIES (64 * KIB)

static void report_lost(struct scrubber *scrubber)
{
    struct lost_range *lost = &scrubber->search.lost;
    if (lost->length > 0)
        scrubber->scrub->found(scrubber->scrub, lost);
    scrubber->scrub->lost_bytes += lost->length;
    lost->length = 0;
}

static void note_lost(struct scrubber *scrubber, uint64_t blocks)
{
    struct loss_search *search = &scrubber->search;
    const struct volume_record *record = search->volume->map.record;
    uint64_t offset = search->next * BLOCK_BYTES;
    if (search->lost.offset + search->lost.length != offset)
        report_lost(scrubber);
    if (search->lost.length == 0)
        search->lost = (struct lost_range){.volume = record->name, .offset = offset};
    search->lost.length += min_u64(blocks * BLOCK_BYTES, record->size_bytes - offset);
    search->next += blocks;
}

/* Ids, unlike names, keep their order whatever is created and deleted meanwhile. */
static struct catalog_entry *volume_after(struct jobs *jobs, uint64_t id)
{
    struct catalog_entry *best = NULL;
    for (size_t i = 0; i < jobs->catalog->volume_count; i++) {
        struct catalog_entry *volume = jobs->catalog->volumes[i];
        if (volume->map.record->id > id && (!best || volume->map.record->id < best->map.record->id))
            best = volume;
    }
    return best;
}

static void change_volume(struct scrubber *scrubber, struct catalog_entry *volume)
{
    report_lost(scrubber);
    job_hold(volume);
    job_release(scrubber->jobs, scrubber->search.volume);
    scrubber->search.volume = volume;
    scrubber->search.next = 0;
    scrubber->search.read_hash = 0;
}

/* 40 bits of the hash stand in for an address, which may not be 0. */
static uint64_t hash_as_address(uint64_t hash)
{
    return (hash >> 24) | 1;
}

/* An entry that changed while it was read may still be in a snapshot, so it is not remembered. */
static bool needs_reading(struct scrubber *scrubber, const struct map_entry *entry)
{
    struct loss_search *search = &scrubber->search;
    if (!entry->address ||
        !number_set_has(&scrubber->suspect_groups, entry->address / SUM_GROUP_BLOCKS))
        return false;
    uint64_t hash = entry_hash(entry->address, entry->checksum);
    if (hash == search->read_hash && search->next == search->read_block)
        hints_add(&search->sound, hash, hash_as_address(hash));
    if (hints_find(&search->sound, hash) == hash_as_address(hash))
        return false;
    search->read_hash = hash;
    search->read_block = search->next;
    return true;
}

static int find_suspect(struct metadata_op *op)
{
    struct scrubber *scrubber = CONTAINER_OF(op, struct scrubber, op);
    struct loss_search *search = &scrubber->search;
    while (search->volume && !scrubber->scrub->cancelled) {
        struct catalog_entry *volume = search->volume;
        if (op_pace(op->txn))
            return OP_BLOCKED;
        uint64_t end = volume_blocks(&volume->map);
        uint64_t leaf = number_set_next(&scrubber->suspect_leaves, search->next / NODE_ENTRIES);
        search->next = max_u64(search->next, min_u64(leaf, end) * NODE_ENTRIES);
        if (volume->life != LIFE_NAMED || search->next >= end) {
            change_volume(scrubber, volume_after(scrubber->jobs, volume->map.record->id));
            continue;
        }
        struct map_run run;
        int result = map_find(&volume->map, search->next, &run);
        if (result == OP_BLOCKED)
            return result;
        if (result < 0)
            note_lost(scrubber, run.length);
        else if (!run.entries)
            search->next += run.length;
        for (uint64_t i = 0; !result && run.entries && i < run.length && search->next < end;
             i++, search->next++)
            if (needs_reading(scrubber, &run.entries[i]))
                return 0;
    }
    return 0;
}

static void search_on(struct scrubber *scrubber);

static void finish_read(struct request *request)
{
    struct scrubber *scrubber = CONTAINER_OF(request, struct scrubber, request);
    if (request->result < 0) {
        scrubber->search.read_hash = 0;
        note_lost(scrubber, 1);
    }
    scrub_continue(scrubber, search_on);
}

static void read_suspect(struct metadata_op *op, int result)
{
    (void)result;
    struct scrubber *scrubber = CONTAINER_OF(op, struct scrubber, op);
    if (!scrubber->search.volume || scrubber->scrub->cancelled) {
        scrub_losses_end(scrubber);
        scrub_continue(scrubber, scrub_record);
        return;
    }
    scrubber->request =
        block_request(REQUEST_READ, scrubber->search.next, 1, scrubber->buffer, finish_read);
    volume_read_from_disk(volume_of(scrubber->search.volume), &scrubber->request);
}

static void search_on(struct scrubber *scrubber)
{
    op_start(scrubber->jobs->txn, &scrubber->op, find_suspect, read_suspect);
}

void scrub_losses(struct scrubber *scrubber)
{
    if (scrubber->suspect_leaves.words) {
        hints_init(&scrubber->search.sound, REMEMBERED_ENTRIES);
        change_volume(scrubber, volume_after(scrubber->jobs, 0));
    }
    search_on(scrubber);
}

void scrub_losses_end(struct scrubber *scrubber)
{
    change_volume(scrubber, NULL);
    hints_destroy(&scrubber->search.sound);
    scrubber->search = (struct loss_search){0};
}
