#include "tapdisk/cache/recovery.h"

#include "common/memory.h"

#include <stdlib.h>

#define PROBES_AT_ONCE 32

/* A start record and the first descriptor: either is enough to recognise a write chunk. */
#define HEAD_PAGES 2

/* One read across the boundary before a chunk: the summary of the one before, and its own head. */
struct probe {
    struct request request;
    bool finished;
};

struct scan {
    struct recovery *recovery;
    struct write_log *log;
    struct metadata *metadata;
    struct ssd *ssd;
    uint32_t summary_pages;
    uint64_t *keys;
    char *chunk_data;
};

/* Makes room for one more element; the capacity is the count rounded up to a power of two. */
static void *grow(void *array, size_t count, size_t size)
{
    return (count & (count - 1)) == 0 ? reallocate(array, 2 * count, size) : array;
}

static const void *page_of(const char *data, uint32_t page)
{
    return data + (size_t)page * BLOCK_BYTES;
}

static const struct record_header *find_head(const struct ssd *ssd, uint32_t chunk,
                                             const char *data)
{
    static const enum record_kind kinds[HEAD_PAGES] = {RECORD_START, RECORD_DESCRIPTOR};
    for (uint32_t page = 0; page < HEAD_PAGES; page++)
        if (record_is_valid(page_of(data, page), &ssd->identity, kinds[page],
                            (struct record_place){chunk, page}, BLOCK_BYTES))
            return page_of(data, page);
    return NULL;
}

/* Each start skips as many numbers as a lead can count, so this at least tells a later run. */
static uint64_t committed_before(const struct intent_entry *entry)
{
    uint64_t lead = entry->lead ? le32toh(entry->lead) : UINT32_MAX;
    return le64toh(entry->sequence) - min_u64(le64toh(entry->sequence), lead);
}

static void load_append(struct scan *scan, struct record_place place)
{
    struct recovery *recovery = scan->recovery;
    const struct append_descriptor *descriptor = page_of(scan->chunk_data, place.page++);
    struct found_append append = {
        .epoch = le64toh(descriptor->header.epoch),
        .number = le64toh(descriptor->number),
        .horizon = le64toh(descriptor->horizon),
        .previous_horizon = le64toh(descriptor->previous_horizon),
        .flushed_number = le64toh(descriptor->flushed_number),
        .flushed_horizon = le64toh(descriptor->flushed_horizon),
    };
    const char *end = (const char *)descriptor + le32toh(descriptor->header.bytes);
    for (const struct intent_entry *entry = descriptor->entries; (const char *)(entry + 1) <= end;
         entry++) {
        struct found_intent found = {
            .intent = {.sequence = le64toh(entry->sequence),
                       .volume = le64toh(entry->volume),
                       .block = le64toh(entry->block),
                       .count = le32toh(entry->count)},
            .epoch = append.epoch,
            .committed = committed_before(entry),
            .checksum = le64toh(entry->checksum),
            .place = place,
        };
        place.page += found.intent.count;
        recovery->reach.written = max_u64(recovery->reach.written, found.intent.sequence);
        recovery->reach.committed = max_u64(recovery->reach.committed, found.committed);
        if (found.intent.count == 0 ||
            (uint64_t)found.place.page + found.intent.count > scan->ssd->geometry.chunk_pages ||
            checksum_keyed(scan->ssd->identity.secret, page_of(scan->chunk_data, found.place.page),
                           (size_t)found.intent.count * BLOCK_BYTES) != found.checksum) {
            append.damaged_sequence = max_u64(append.damaged_sequence, found.intent.sequence);
            continue;
        }
        recovery->intents = grow(recovery->intents, recovery->intent_count, sizeof(found));
        recovery->intents[recovery->intent_count++] = found;
    }
    recovery->appends = grow(recovery->appends, recovery->append_count, sizeof(append));
    recovery->appends[recovery->append_count++] = append;
}

/* Tries every page, so that one damaged descriptor does not hide the later ones. */
static int load_write_chunk(struct scan *scan, uint32_t chunk, const struct record_header *head)
{
    const struct ssd *ssd = scan->ssd;
    uint64_t bytes = (uint64_t)ssd->geometry.chunk_pages * BLOCK_BYTES;
    if (!scan->chunk_data)
        scan->chunk_data = allocate_io_buffer(bytes);
    struct record_place place = {.chunk = chunk};
    int result = stage_run(ssd->stage, REQUEST_READ, cache_offset(&ssd->geometry, place), bytes,
                           scan->chunk_data);
    if (result < 0)
        return result;

    uint64_t horizon = 0;
    for (place.page = 1; place.page < ssd->geometry.chunk_pages; place.page++) {
        const struct append_descriptor *descriptor = page_of(scan->chunk_data, place.page);
        const struct record_header *header = &descriptor->header;
        if (header->epoch != head->epoch || header->serial != head->serial ||
            !record_is_valid(header, &ssd->identity, RECORD_DESCRIPTOR, place, BLOCK_BYTES))
            continue;
        load_append(scan, place);
        horizon = max_u64(horizon, le64toh(descriptor->horizon));
    }
    write_log_adopt(scan->log, chunk, horizon);
    return 0;
}

static int load_chunk(struct scan *scan, uint32_t chunk, const char *head_pages,
                      const struct record_header *summary)
{
    const struct cache_geometry *geometry = &scan->ssd->geometry;
    const struct record_header *head = find_head(scan->ssd, chunk, head_pages);
    if (head)
        return load_write_chunk(scan, chunk, head);
    if (metadata_load_chunk(scan->metadata, chunk, summary))
        return 0;

    struct record_place place = {.chunk = chunk, .page = geometry->chunk_slots};
    if (!record_is_valid(summary, &scan->ssd->identity, RECORD_SUMMARY, place,
                         summary_bytes(geometry))) {
        directory_return_chunk(scan->log->directory, chunk);
        return 0;
    }
    const cache_le64 *keys = (const cache_le64 *)(summary + 1);
    for (uint32_t page = 0; page < geometry->chunk_slots; page++)
        scan->keys[page] = le64toh(keys[page]);
    directory_load_chunk(scan->log->directory, chunk, scan->keys);
    return 0;
}

static void note_probed(struct request *request)
{
    CONTAINER_OF(request, struct probe, request)->finished = true;
}

static void start_probe(struct scan *scan, struct probe *probe, uint32_t boundary)
{
    const struct cache_geometry *geometry = &scan->ssd->geometry;
    uint64_t before = (uint64_t)scan->summary_pages * BLOCK_BYTES;
    probe->finished = false;
    probe->request.kind = REQUEST_READ;
    probe->request.offset = cache_offset(geometry, (struct record_place){boundary, 0}) - before;
    probe->request.length =
        before + (boundary < geometry->chunk_count ? HEAD_PAGES * BLOCK_BYTES : 0);
    probe->request.done = note_probed;
    stage_submit(scan->ssd->stage, &probe->request);
}

static int await_probe(struct scan *scan, struct probe *probe)
{
    loop_run_until(scan->ssd->stage->loop, &probe->finished);
    return probe->request.result;
}

/* Goes from the last chunk to the first, so that the first is on top of the free ones. */
static int load_chunks(struct scan *scan, struct probe probes[PROBES_AT_ONCE])
{
    uint32_t chunk_count = scan->ssd->geometry.chunk_count;
    uint32_t unprobed = chunk_count + 1;
    int result = 0;
    for (uint32_t chunk = chunk_count; result == 0 && chunk-- > 0;) {
        while (unprobed > 0 && chunk + 2 - unprobed < PROBES_AT_ONCE) {
            unprobed--;
            start_probe(scan, &probes[unprobed % PROBES_AT_ONCE], unprobed);
        }
        struct probe *before = &probes[chunk % PROBES_AT_ONCE];
        struct probe *after = &probes[(chunk + 1) % PROBES_AT_ONCE];
        result = await_probe(scan, after);
        if (result == 0)
            result = await_probe(scan, before);
        if (result == 0)
            result = load_chunk(scan, chunk, page_of(before->request.data, scan->summary_pages),
                                after->request.data);
    }
    return result;
}

int recovery_scan(struct recovery *recovery, struct write_log *log, struct metadata *metadata)
{
    const struct cache_geometry *geometry = &log->ssd->geometry;
    struct scan scan = {
        .recovery = recovery,
        .log = log,
        .metadata = metadata,
        .ssd = log->ssd,
        .summary_pages = geometry->chunk_pages - geometry->chunk_slots,
        .keys = allocate_zeroed(geometry->chunk_slots, sizeof(uint64_t)),
    };
    size_t probe_bytes = (size_t)(scan.summary_pages + HEAD_PAGES) * BLOCK_BYTES;
    AUTO_FREE char *memory = allocate_io_buffer(PROBES_AT_ONCE * probe_bytes);
    struct probe probes[PROBES_AT_ONCE];
    for (size_t i = 0; i < PROBES_AT_ONCE; i++)
        probes[i] = (struct probe){.request.data = memory + i * probe_bytes, .finished = true};
    int result = load_chunks(&scan, probes);
    for (size_t i = 0; i < PROBES_AT_ONCE; i++)
        await_probe(&scan, &probes[i]);
    free(scan.keys);
    free(scan.chunk_data);
    return result;
}

void recovery_release(struct recovery *recovery)
{
    free(recovery->appends);
    free(recovery->intents);
    *recovery = (struct recovery){0};
}
