/*
 * Lets the pager read pages from the cache. Pages change in place, so a copy must never miss a
 * write. Within a run the cache hears of each. A clean stop labels the copies with the disk's last
 * checkpoint record, and whoever opens the disk, of any release, replaces that record before it
 * changes a page. So the next start takes the copies just if it finds the same record.
 */
#include "common/memory.h"
#include "tapdisk/store/io/verified_read.h"
#include "tapdisk/store/volume/volume_state.h"

#include <stdlib.h>

struct copy_read {
    struct metadata_read cached;
    struct page_copy_read *read;
    struct cache_binding *binding;
};

bool cache_binding_has_page(const struct cache_binding *binding, uint64_t address)
{
    return binding->cache && cache_has_metadata(binding->cache, address);
}

bool cache_binding_wants_pages(const struct cache_binding *binding)
{
    return binding->cache && cache_wants_metadata(binding->cache);
}

bool cache_binding_is_busy(const struct cache_binding *binding)
{
    return binding->cache && cache_is_busy(binding->cache);
}

static bool has(void *context, uint64_t address)
{
    return cache_binding_has_page(context, address);
}

/* A cache that has been detached meanwhile no longer hears of writes. */
static void finish_read(struct metadata_read *cached)
{
    struct copy_read *copy = CONTAINER_OF(cached, struct copy_read, cached);
    struct page_copy_read *read = copy->read;
    read->found = cached->found && cached->cache == copy->binding->cache &&
                  block_is_page_of(copy->binding->backing, read->block, read->address);
    free(copy);
    read->done(read);
}

static bool start_read(void *context, struct page_copy_read *read)
{
    struct cache_binding *binding = context;
    if (!binding->cache)
        return false;
    struct copy_read *copy = NEW(struct copy_read);
    *copy = (struct copy_read){
        .cached = {.address = read->address, .data = read->block, .done = finish_read},
        .read = read,
        .binding = binding,
    };
    if (cache_read_metadata(binding->cache, &copy->cached))
        return true;
    free(copy);
    return false;
}

/* Reading a node takes its summary, even if the first release has left no witness there. */
static bool describes_cached_node(const struct cache_binding *binding, uint64_t summary_address)
{
    const struct layout *layout = &binding->backing->layout;
    uint64_t first_group = usage_page_address(layout, 0);
    uint64_t group_blocks = usage_page_address(layout, layout->group_segments) - first_group;
    struct segment_offset start = {.segment = (summary_address - first_group) / group_blocks *
                                              layout->group_segments};
    uint64_t first = block_address(layout, start) +
                     (summary_address - summary_page_address(layout, start)) * PAGE_FINGERPRINTS;
    for (uint64_t address = first; address < first + PAGE_FINGERPRINTS; address++)
        if (cache_has_metadata(binding->cache, address))
            return true;
    return false;
}

static enum metadata_rank rank_of(const struct cache_binding *binding,
                                  const struct metadata_block *block)
{
    bool describes_data = is_summary_address(&binding->backing->layout, block->header.place) &&
                          !summary_has_witness(binding->txn, &block->payload);
    return describes_data ? METADATA_MINOR : METADATA_MAJOR;
}

static void note_read(void *context, const struct metadata_block *block, bool is_demanded)
{
    struct cache_binding *binding = context;
    uint64_t address = block->header.place;
    if (!binding->cache || cache_has_metadata(binding->cache, address) ||
        (!is_demanded && !cache_wants_metadata(binding->cache)))
        return;
    enum metadata_rank rank = rank_of(binding, block);
    if (rank == METADATA_MINOR && describes_cached_node(binding, address))
        rank = METADATA_MAJOR;
    cache_keep_metadata(binding->cache, address, block, rank);
}

static void forget(void *context, uint64_t address)
{
    struct cache_binding *binding = context;
    if (binding->cache)
        cache_forget_metadata(binding->cache, address);
    else
        binding->has_missed_writes = true;
}

/* The root pages never leave memory. */
static void note_written(void *context, const struct metadata_block *block)
{
    struct cache_binding *binding = context;
    uint64_t address = block->header.place;
    if (binding->cache && block->header.kind == KIND_PAGE &&
        address >= binding->backing->layout.root_address + ROOT_COPIES)
        cache_keep_metadata(binding->cache, address, block, rank_of(binding, block));
    else
        forget(binding, address);
}

void cache_copies_start(struct cache_binding *binding)
{
    txn_use_copies(binding->txn, &(struct page_copies){has, start_read, note_read, note_written,
                                                       forget, binding});
}

void cache_copies_note_opened(struct cache_binding *binding)
{
    if (binding->has_missed_writes)
        cache_forget_all_metadata(binding->cache);
}

void cache_copies_note_closing(struct cache_binding *binding)
{
    const struct backing *backing = binding->backing;
    if (backing->state == POOL_CLOSING)
        cache_label_metadata(binding->cache,
                             (struct disk_state){backing->record.run, backing->record.number});
}
