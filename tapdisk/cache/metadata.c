/*
 * Nothing is locked. What a read finds in a slot counts only if it has the checksum that the
 * directory holds for that address when the read ends. So neither a page that has changed meanwhile
 * nor an SSD that has lost a write can supply an older version.
 */
#include "common/memory.h"
#include "tapdisk/cache/cache_state.h"

#include <stdlib.h>
#include <string.h>

struct cleaning {
    struct metadata *metadata;
    uint32_t chunk;
};

static uint64_t checksum_of(const struct metadata *metadata, const void *data)
{
    return checksum_keyed(metadata->ssd->identity.secret, data, BLOCK_BYTES);
}

static uint32_t find(const struct metadata *metadata, uint64_t address)
{
    return metadata->ssd->failed ? NO_SLOT : metadata_directory_find(metadata->directory, address);
}

static void store(struct metadata *metadata, uint32_t slot, const void *data)
{
    if (slot == NO_SLOT)
        return;
    struct ssd *ssd = metadata->ssd;
    struct record_place place = pages_place(metadata->pages, slot);
    memcpy(ssd_write_lazily(ssd, place, 1), data, BLOCK_BYTES);

    /* A TRIM need not erase the summary of the chunk's earlier use. */
    if (place.page + 1 == ssd->geometry.chunk_slots)
        ssd_write_trailer(ssd, place.chunk);
}

static void rescue_live_pages(void *context, const void *data)
{
    struct cleaning *cleaning = context;
    struct metadata *metadata = cleaning->metadata;
    uint32_t slots = metadata->ssd->geometry.chunk_slots;
    for (uint32_t page = 0; data && page < slots; page++)
        store(metadata,
              metadata_directory_rescue(metadata->directory, cleaning->chunk * slots + page),
              (const char *)data + (size_t)page * BLOCK_BYTES);
    metadata_directory_end_cleaning(metadata->directory, cleaning->chunk);
    free(cleaning);
}

static bool start_cleaning(void *context, uint32_t chunk)
{
    struct metadata *metadata = context;
    if (ssd_is_swamped(metadata->ssd))
        return false;
    struct cleaning *cleaning = NEW(struct cleaning);
    *cleaning = (struct cleaning){metadata, chunk};
    ssd_read(metadata->ssd, (struct record_place){chunk, 0}, metadata->ssd->geometry.chunk_slots,
             rescue_live_pages, cleaning);
    return true;
}

void cache_keep_metadata(struct cache *cache, uint64_t address, const void *data,
                         enum metadata_rank rank)
{
    struct metadata *metadata = &cache->metadata;
    if (cache->ssd.failed || ssd_is_swamped(&cache->ssd))
        cache_forget_metadata(cache, address);
    else
        store(
            metadata,
            metadata_directory_put(metadata->directory, address, checksum_of(metadata, data), rank),
            data);
}

void cache_forget_metadata(struct cache *cache, uint64_t address)
{
    metadata_directory_forget(cache->metadata.directory, address);
}

bool cache_has_metadata(const struct cache *cache, uint64_t address)
{
    return find(&cache->metadata, address) != NO_SLOT;
}

bool cache_wants_metadata(const struct cache *cache)
{
    return !cache->ssd.failed && !metadata_directory_is_full(cache->metadata.directory);
}

bool cache_is_busy(const struct cache *cache)
{
    return ssd_is_busy(&cache->ssd);
}

static void check_copy(struct request *request);

static void fetch(struct metadata_read *read, uint32_t slot)
{
    struct metadata *metadata = &read->cache->metadata;
    struct ssd *ssd = metadata->ssd;
    struct record_place place = pages_place(metadata->pages, slot);
    read->slot = slot;
    read->request = (struct request){
        .kind = REQUEST_READ,
        .offset = cache_offset(&ssd->geometry, place),
        .length = BLOCK_BYTES,
        .data = read->data,
        .done = check_copy,
    };
    const void *unwritten = ssd_find_unwritten(ssd, place);
    if (unwritten) {
        memcpy(read->data, unwritten, BLOCK_BYTES);
        stage_complete(ssd->stage, &read->request, 0);
    } else {
        stage_submit(ssd->stage, &read->request);
    }
}

static void check_copy(struct request *request)
{
    struct metadata_read *read = CONTAINER_OF(request, struct metadata_read, request);
    struct metadata *metadata = &read->cache->metadata;
    if (request->result < 0)
        ssd_fail(metadata->ssd, "read", request->result);
    uint32_t slot = find(metadata, read->address);
    read->found =
        slot == read->slot &&
        metadata_directory_matches(metadata->directory, slot, checksum_of(metadata, read->data));
    if (read->found) {
        metadata_directory_note_hit(metadata->directory, slot);
    } else if (slot == read->slot) {
        metadata_directory_forget(metadata->directory, read->address);
    } else if (slot != NO_SLOT) {
        fetch(read, slot);
        return;
    }
    metadata->hit_pages += read->found;
    metadata->miss_pages += !read->found;
    metadata->active_reads--;
    read->done(read);
}

bool cache_read_metadata(struct cache *cache, struct metadata_read *read)
{
    uint32_t slot = find(&cache->metadata, read->address);
    if (slot == NO_SLOT) {
        cache->metadata.miss_pages++;
        return false;
    }
    cache->metadata.active_reads++;
    read->cache = cache;
    fetch(read, slot);
    return true;
}

static uint64_t label_of(const struct metadata *metadata, struct disk_state state)
{
    cache_le64 words[] = {htole64(state.run), htole64(state.number)};
    return state.number ? checksum_keyed(metadata->ssd->identity.secret, words, sizeof(words)) : 0;
}

void cache_label_metadata(struct cache *cache, struct disk_state state)
{
    cache->metadata.final_label = label_of(&cache->metadata, state);
}

void cache_forget_all_metadata(struct cache *cache)
{
    metadata_directory_unload(cache->metadata.directory);
}

static enum record_kind list_kind(enum metadata_rank rank)
{
    return rank == METADATA_MAJOR ? RECORD_MAJOR_LIST : RECORD_MINOR_LIST;
}

bool metadata_load_chunk(struct metadata *metadata, uint32_t chunk,
                         const struct record_header *list)
{
    const struct cache_geometry *geometry = &metadata->ssd->geometry;
    enum metadata_rank rank =
        le32toh(list->kind) == RECORD_MAJOR_LIST ? METADATA_MAJOR : METADATA_MINOR;
    if (!metadata->found_label || le64toh(list->serial) != metadata->found_label ||
        !record_is_valid(list, &metadata->ssd->identity, list_kind(rank),
                         (struct record_place){chunk, geometry->chunk_slots},
                         summary_bytes(geometry)))
        return false;
    AUTO_FREE struct listed_page *pages = allocate_zeroed(geometry->chunk_slots, sizeof(*pages));
    const cache_le64 *entries = (const cache_le64 *)(list + 1);
    for (uint32_t page = 0; page < geometry->chunk_slots; page++) {
        uint64_t entry = le64toh(entries[page]);
        pages[page] = (struct listed_page){entry % (UINT64_C(1) << LIST_ADDRESS_BITS),
                                           (uint32_t)(entry >> LIST_ADDRESS_BITS)};
    }
    metadata_directory_load(metadata->directory, chunk, rank, pages);
    return true;
}

/* Like a summary, a list need not be ordered against its pages, since each is verified. */
static void write_lists(struct metadata *metadata)
{
    struct ssd *ssd = metadata->ssd;
    const struct cache_geometry *geometry = &ssd->geometry;
    AUTO_FREE struct listed_page *pages = allocate_zeroed(geometry->chunk_slots, sizeof(*pages));
    for (uint32_t chunk = 0; chunk < geometry->chunk_count && !ssd->failed; chunk++) {
        enum metadata_rank rank;
        if (!metadata_directory_list(metadata->directory, chunk, &rank, pages))
            continue;
        struct record_header *header = ssd_write_trailer(ssd, chunk);
        cache_le64 *entries = (cache_le64 *)(header + 1);
        for (uint32_t page = 0; page < geometry->chunk_slots; page++)
            entries[page] = htole64(pages[page].address | (uint64_t)pages[page].abridged_checksum
                                                              << LIST_ADDRESS_BITS);
        record_seal(header, &ssd->identity, list_kind(rank),
                    (struct record_place){chunk, geometry->chunk_slots}, metadata->final_label,
                    summary_bytes(geometry));
        if (ssd_is_busy(ssd))
            ssd_wait_idle(ssd);
    }
}

void metadata_start(struct metadata *metadata, struct pages *pages, struct disk_state state)
{
    metadata->pages = pages;
    metadata->ssd = pages->ssd;
    metadata->found_label = label_of(metadata, state);
    metadata->directory = metadata_directory_new(&(struct metadata_directory_setup){
        .directory = pages->directory,
        .chunk_count = pages->ssd->geometry.chunk_count,
        .chunk_slots = pages->ssd->geometry.chunk_slots,
        .clean = start_cleaning,
        .context = metadata,
    });
}

void metadata_stop(struct metadata *metadata)
{
    while (metadata->active_reads > 0)
        loop_turn(metadata->ssd->stage->loop);
    ssd_wait_idle(metadata->ssd); /* which ends the cleaning */
    if (metadata->final_label)
        write_lists(metadata);
}

void metadata_release(struct metadata *metadata)
{
    metadata_directory_free(metadata->directory);
}
