#include "tapdisk/cache/pages.h"

#include "common/memory.h"

#include <stdlib.h>
#include <string.h>

/* A defrag renames a chunk's pages one by one, over hours. Waiting lets one write cover many. */
#define REVISION_DELAY (1800 * SECOND)
#define REVISION_BATCH 32
#define REVISION_PAUSE (10 * MILLISECOND)

/* An evicted chunk's survivors, while they are read back. Until then they are misses. */
struct salvage {
    struct pages *pages;
    struct list link;
    uint32_t count;
    struct survivor survivors[];
};

struct record_place pages_place(const struct pages *pages, uint32_t slot)
{
    uint32_t chunk_slots = pages->ssd->geometry.chunk_slots;
    return (struct record_place){.chunk = slot / chunk_slots, .page = slot % chunk_slots};
}

static char *in_buffer(const struct pages *pages, uint32_t slot)
{
    const struct cache_geometry *geometry = &pages->ssd->geometry;
    uint32_t first = geometry->chunk_count * geometry->chunk_slots;
    return slot < first ? NULL : pages->buffer + (size_t)(slot - first) * BLOCK_BYTES;
}

const void *pages_in_memory(const struct pages *pages, uint32_t slot)
{
    const char *buffered = in_buffer(pages, slot);
    return buffered ? buffered : ssd_find_unwritten(pages->ssd, pages_place(pages, slot));
}

/* Hits are verified, so a summary need not be ordered against its pages: it is only a hint. */
static void write_summary(struct pages *pages, uint32_t chunk)
{
    struct ssd *ssd = pages->ssd;
    const struct cache_geometry *geometry = &ssd->geometry;
    struct record_place place = {.chunk = chunk, .page = geometry->chunk_slots};
    struct record_header *header = ssd_write_trailer(ssd, chunk);
    cache_le64 *keys = (cache_le64 *)(header + 1);
    for (uint32_t page = 0; page < geometry->chunk_slots; page++)
        keys[page] =
            htole64(directory_key_at(pages->directory, chunk * geometry->chunk_slots + page));
    record_seal(header, &ssd->identity, RECORD_SUMMARY, place, 0, summary_bytes(geometry));
}

/* Returns false once it has passed the last chunk. */
static bool revise_some_summaries(struct pages *pages)
{
    for (unsigned i = 0; i < REVISION_BATCH; i++) {
        uint32_t chunk = directory_take_renamed_chunk(pages->directory, pages->next_to_revise);
        if (chunk == NO_CHUNK || pages->ssd->failed) {
            pages->next_to_revise = 0;
            return false;
        }
        write_summary(pages, chunk);
        pages->next_to_revise = chunk + 1;
    }
    return true;
}

static void revise(struct timer *timer)
{
    struct pages *pages = CONTAINER_OF(timer, struct pages, revision);
    if (pages->next_to_revise == 0)
        pages->has_new_moves = false;
    if (ssd_is_busy(pages->ssd) || revise_some_summaries(pages))
        timer_start(pages->ssd->stage->loop, timer, REVISION_PAUSE);
    else if (pages->has_new_moves)
        timer_start(pages->ssd->stage->loop, timer, REVISION_DELAY);
}

bool pages_rename(struct pages *pages, uint64_t key, uint64_t new_key)
{
    if (!directory_rename(pages->directory, key, new_key))
        return false;
    LIST_EACH (link, &pages->salvages) {
        struct salvage *salvage = CONTAINER_OF(link, struct salvage, link);
        for (uint32_t i = 0; i < salvage->count; i++)
            if (salvage->survivors[i].key == key)
                salvage->survivors[i].key = new_key;
    }
    pages->has_new_moves = true;
    if (!timer_is_running(&pages->revision))
        timer_start(pages->ssd->stage->loop, &pages->revision, REVISION_DELAY);
    return true;
}

static void store(struct pages *pages, uint32_t slot, const void *data)
{
    if (slot == NO_SLOT)
        return;
    char *buffered = in_buffer(pages, slot);
    if (buffered) {
        memcpy(buffered, data, BLOCK_BYTES);
        return;
    }
    struct record_place place = pages_place(pages, slot);
    memcpy(ssd_write_lazily(pages->ssd, place, 1), data, BLOCK_BYTES);
    if (place.page + 1 == pages->ssd->geometry.chunk_slots)
        write_summary(pages, place.chunk);
}

void pages_access(struct pages *pages, struct page_access access, const void *data)
{
    access.ssd_is_busy = ssd_is_busy(pages->ssd);
    if (!pages->ssd->failed)
        store(pages, directory_access(pages->directory, &access), data);
}

static void restore_survivors(void *context, const void *data)
{
    struct salvage *salvage = context;
    for (uint32_t i = 0; data && i < salvage->count; i++) {
        const struct survivor *survivor = &salvage->survivors[i];
        size_t offset = (size_t)(survivor->page - salvage->survivors[0].page) * BLOCK_BYTES;
        store(salvage->pages, directory_restore(salvage->pages->directory, survivor),
              (const char *)data + offset);
    }
    list_remove(&salvage->link);
    free(salvage);
}

/* The read enters the chunk's queue ahead of the TRIM that its next user will cause. */
static void save_survivors(void *context, uint32_t chunk, const struct survivor *survivors,
                           uint32_t count)
{
    struct salvage *salvage = allocate_zeroed(1, sizeof(*salvage) + count * sizeof(*survivors));
    salvage->pages = context;
    salvage->count = count;
    list_append(&salvage->pages->salvages, &salvage->link);
    memcpy(salvage->survivors, survivors, count * sizeof(*survivors));
    ssd_read(salvage->pages->ssd, (struct record_place){chunk, survivors[0].page},
             survivors[count - 1].page - survivors[0].page + 1, restore_survivors, salvage);
}

void pages_start(struct pages *pages, struct ssd *ssd, const struct cache_settings *settings)
{
    pages->ssd = ssd;
    pages->revision.fire = revise;
    list_init(&pages->salvages);
    pages->directory = directory_new(&(struct directory_setup){
        .settings = *settings,
        .chunk_count = ssd->geometry.chunk_count,
        .chunk_slots = ssd->geometry.chunk_slots,
        .save = save_survivors,
        .context = pages,
    });
    pages->buffer = reallocate(NULL, directory_buffer_slots(pages->directory), BLOCK_BYTES);
}

void pages_abandon(struct pages *pages)
{
    timer_stop(pages->ssd->stage->loop, &pages->revision);
}

void pages_stop(struct pages *pages)
{
    pages_abandon(pages);
    pages->next_to_revise = 0;
    do
        ssd_wait_idle(pages->ssd);
    while (revise_some_summaries(pages));
    for (uint32_t chunk; (chunk = directory_seal_open_chunk(pages->directory)) != NO_CHUNK;)
        write_summary(pages, chunk);
    ssd_wait_idle(pages->ssd);
}

void pages_release(struct pages *pages)
{
    directory_free(pages->directory);
    free(pages->buffer);
}
