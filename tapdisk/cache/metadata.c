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
    if (++place.page == ssd->geometry.chunk_slots) {
        uint32_t count = ssd->geometry.chunk_pages - place.page;
        memset(ssd_write_lazily(ssd, place, count), 0, (size_t)count * BLOCK_BYTES);
        ssd_flush_soon(ssd);
    }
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
    read->found = slot != NO_SLOT && metadata_directory_checksum(metadata->directory, slot) ==
                                         checksum_of(metadata, read->data);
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

void metadata_start(struct metadata *metadata, struct pages *pages)
{
    metadata->pages = pages;
    metadata->ssd = pages->ssd;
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
}

void metadata_release(struct metadata *metadata)
{
    metadata_directory_free(metadata->directory);
}
