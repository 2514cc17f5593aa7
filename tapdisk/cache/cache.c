/*
 *   reader --> pages (hot blocks) -------.
 *                |                        +--> ssd
 *   metadata --> directory (policy/)     /
 *                |                      /
 *   intents --> write_log --> dirty ---'          recovery and replay read it all back
 */
#include "tapdisk/cache/cache_state.h"

void cache_get_status(const struct cache *cache, struct cache_status *status)
{
    const struct ssd *ssd = &cache->ssd;
    uint64_t pages = ssd->failed ? 0 : directory_ssd_pages(cache->pages.directory);
    uint64_t copies = ssd->failed ? 0 : metadata_directory_pages(cache->metadata.directory);
    *status = (struct cache_status){
        .state = ssd->failed ? "failed" : "ok",
        .capacity_bytes =
            (uint64_t)ssd->geometry.chunk_count * ssd->geometry.chunk_pages * BLOCK_BYTES,
        .cached_bytes = pages * BLOCK_BYTES,
        .hit_blocks = cache->reader.hit_blocks,
        .miss_blocks = cache->reader.miss_blocks,
        .written_bytes = ssd->written_bytes,
        .dirty_bytes = cache->log.dirty.data_bytes,
        .metadata_bytes = copies * BLOCK_BYTES,
        .metadata_hit_pages = cache->metadata.hit_pages,
        .metadata_miss_pages = cache->metadata.miss_pages,
    };
}

void cache_set_discard(struct cache *cache, enum discard_mode mode)
{
    cache->ssd.discard = mode;
}

void cache_fail(struct cache *cache, int cause)
{
    ssd_fail(&cache->ssd, "reach it", cause);
}

void cache_read(struct cache *cache, struct block_read *read)
{
    reader_submit(&cache->reader, read);
}

void cache_follow(struct cache *cache, uint64_t old_address, uint64_t new_address,
                  uint64_t checksum)
{
    reader_follow(&cache->reader, old_address, new_address, checksum);
}

struct intent_stream *intent_stream_open(struct cache *cache)
{
    return intents_open_stream(&cache->intents);
}

void cache_note_committed(struct cache *cache, uint64_t sequence)
{
    write_log_note_committed(&cache->log, sequence);
    intents_drop_committed(&cache->intents);
}

uint64_t cache_epoch(const struct cache *cache)
{
    return cache->ssd.identity.epoch;
}

struct cache_reach cache_get_reach(const struct cache *cache)
{
    return cache->recovery.reach;
}

int cache_replay(struct cache *cache, const struct replay_order *order, struct error *error)
{
    cache->log.keeps_chunks = true;
    int result = recovery_replay(&cache->recovery, &cache->ssd, order, error);
    cache->log.keeps_chunks = false;
    if (result < 0)
        error_prefix(error, "%s", cache->ssd.name);
    return result;
}
