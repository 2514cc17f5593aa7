/*
 * Each block of a read starts UNPLANNED and is given a source. Bytes from any source but the disk
 * are only a guess, since the slot may be reused or the SSD wrong: if they fail their checksum the
 * block is planned again. So nothing is locked, and an eviction never waits for a reader.
 */
#include "tapdisk/cache/reader.h"

#include "common/memory.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Reading this many cached blocks from the disk costs less than a second request. */
#define MAX_BRIDGE_BLOCKS 16
#define MAX_FETCH_BLOCKS (REQUEST_MAX_BYTES / BLOCK_BYTES)

enum source {
    UNPLANNED,
    FROM_CACHE,
    FROM_LEADER, /* another read that is fetching it from the disk */
    FROM_DISK,
    FROM_BRIDGE, /* the disk, because it lies between two misses */
    UNDER_WAY,   /* or done */
};

struct wanted {
    struct read_job *job;
    struct page_access access;
    enum source source;
    uint32_t slot;
    bool leads;
    struct list link; /* among the reader's misses, or its leader's followers */
    struct list followers;
};

struct read_job {
    struct reader *reader;
    struct block_read *read;
    struct list link;
    struct task task;
    uint32_t remaining;
    bool may_bridge;
    struct wanted blocks[];
};

/* One request to one device, straight into the read's buffer. */
struct fetch {
    struct request request;
    struct turn turn;
    struct wanted *first;
    uint32_t count;
};

static uint32_t index_of(const struct wanted *wanted)
{
    return (uint32_t)(wanted - wanted->job->blocks);
}

static void *data_of(const struct wanted *wanted)
{
    return (char *)wanted->job->read->data + (size_t)index_of(wanted) * BLOCK_BYTES;
}

static struct ssd *ssd_of(const struct wanted *wanted)
{
    return wanted->job->reader->pages->ssd;
}

static bool is_right(const struct wanted *wanted)
{
    return checksum_keyed(ssd_of(wanted)->identity.secret, data_of(wanted), BLOCK_BYTES) ==
           wanted->job->read->checksums[index_of(wanted)];
}

static void settle(struct wanted *wanted)
{
    struct read_job *job = wanted->job;
    if (--job->remaining == 0)
        loop_defer(job->reader->disk->loop, &job->task);
}

static void deliver(struct wanted *wanted, uint64_t *counter)
{
    (*counter)++;
    pages_access(wanted->job->reader->pages, wanted->access, data_of(wanted));
    settle(wanted);
}

static void plan_again(struct wanted *wanted)
{
    wanted->source = UNPLANNED;
    loop_defer(wanted->job->reader->disk->loop, &wanted->job->task);
}

static void check_hit(struct wanted *wanted)
{
    struct reader *reader = wanted->job->reader;
    if (is_right(wanted)) {
        deliver(wanted, &reader->hit_blocks);
        return;
    }
    if (directory_key_at(reader->pages->directory, wanted->slot) == wanted->access.key)
        directory_forget(reader->pages->directory, wanted->slot);
    plan_again(wanted);
}

static void finish_ssd_fetch(struct request *request)
{
    struct fetch *fetch = CONTAINER_OF(request, struct fetch, request);
    struct ssd *ssd = ssd_of(fetch->first);
    scheduler_finish(ssd->scheduler, &fetch->turn);
    if (request->result < 0)
        ssd_fail(ssd, "read", request->result);
    for (uint32_t i = 0; i < fetch->count; i++) {
        if (request->result < 0)
            plan_again(&fetch->first[i]);
        else
            check_hit(&fetch->first[i]);
    }
    free(fetch);
}

static void start_ssd_fetch(struct turn *turn)
{
    struct fetch *fetch = CONTAINER_OF(turn, struct fetch, turn);
    struct ssd *ssd = ssd_of(fetch->first);
    if (ssd->failed)
        stage_complete(ssd->stage, &fetch->request, -EIO);
    else
        stage_submit(ssd->stage, &fetch->request);
}

static void check_miss(struct wanted *wanted, int result)
{
    struct read_job *job = wanted->job;
    bool right = result == 0 && is_right(wanted);
    list_remove(&wanted->link);
    if (right) {
        deliver(wanted, &job->reader->miss_blocks);
    } else if (!wanted->leads) {
        job->may_bridge = false;
        plan_again(wanted);
    } else {
        job->read->verified = false;
        if (result < 0)
            job->read->result = result;
        job->reader->miss_blocks++;
        settle(wanted);
    }

    /* The leader's request may have failed for a block that a follower does not want. */
    for (struct list *link; (link = list_pop(&wanted->followers));) {
        struct wanted *follower = CONTAINER_OF(link, struct wanted, link);
        if (right) {
            memcpy(data_of(follower), data_of(wanted), BLOCK_BYTES);
            deliver(follower, &job->reader->miss_blocks);
        } else {
            plan_again(follower);
        }
    }
}

static void finish_disk_fetch(struct request *request)
{
    struct fetch *fetch = CONTAINER_OF(request, struct fetch, request);
    for (uint32_t i = 0; i < fetch->count; i++)
        check_miss(&fetch->first[i], request->result);
    free(fetch);
}

static struct fetch *fetch_new(struct wanted *first, uint32_t count, uint64_t offset,
                               void (*done)(struct request *request))
{
    struct fetch *fetch = NEW(struct fetch);
    fetch->first = first;
    fetch->count = count;
    fetch->request = (struct request){
        .kind = REQUEST_READ,
        .offset = offset,
        .length = (uint64_t)count * BLOCK_BYTES,
        .data = data_of(first),
        .guest = first->job->read->guest,
        .done = done,
    };
    return fetch;
}

static struct list *bucket_of(struct reader *reader, uint64_t key)
{
    return &reader->misses[key % READER_BUCKETS];
}

static struct wanted *find_leader(struct reader *reader, uint64_t key)
{
    LIST_EACH (link, bucket_of(reader, key)) {
        struct wanted *leader = CONTAINER_OF(link, struct wanted, link);
        if (leader->access.key == key)
            return leader;
    }
    return NULL;
}

/* These start as many of the `limit` blocks from `first` as one request can, and say how many. */
static uint32_t read_from_disk(struct wanted *first, uint32_t limit)
{
    uint32_t count = 0;
    for (;
         count < limit && (first[count].source == FROM_DISK || first[count].source == FROM_BRIDGE);
         count++) {
        struct wanted *wanted = &first[count];
        wanted->leads = wanted->source == FROM_DISK;
        if (wanted->leads)
            list_append(bucket_of(wanted->job->reader, wanted->access.key), &wanted->link);
        wanted->source = UNDER_WAY;
    }
    uint64_t offset = (first->job->read->address + index_of(first)) * BLOCK_BYTES;
    struct block_read *read = first->job->read;
    struct request *request = &fetch_new(first, count, offset, finish_disk_fetch)->request;
    if (read->read_disk)
        read->read_disk(read, request);
    else
        stage_submit(first->job->reader->disk, request);
    return count;
}

static uint32_t read_from_cache(struct wanted *first, uint32_t limit)
{
    struct pages *pages = first->job->reader->pages;
    first->source = UNDER_WAY;
    const void *data = pages_in_memory(pages, first->slot);
    if (data) {
        memcpy(data_of(first), data, BLOCK_BYTES);
        check_hit(first);
        return 1;
    }

    struct record_place place = pages_place(pages, first->slot);
    limit = (uint32_t)min_u64(limit, pages->ssd->geometry.chunk_slots - place.page);
    uint32_t count = 1;
    while (count < limit && first[count].source == FROM_CACHE &&
           first[count].slot == first->slot + count && !pages_in_memory(pages, first[count].slot))
        first[count++].source = UNDER_WAY;

    struct fetch *fetch =
        fetch_new(first, count, cache_offset(&pages->ssd->geometry, place), finish_ssd_fetch);
    fetch->turn = (struct turn){
        .guest = fetch->request.guest,
        .kind = TURN_READ,
        .bytes = fetch->request.length,
        .granted = start_ssd_fetch,
    };
    scheduler_wait(pages->ssd->scheduler, &fetch->turn);
    return count;
}

static void choose_sources(struct read_job *job)
{
    const struct pages *pages = job->reader->pages;
    struct wanted *last_miss = NULL;
    for (struct wanted *wanted = job->blocks; wanted < job->blocks + job->read->count; wanted++) {
        if (wanted->source != UNPLANNED) {
            last_miss = NULL;
            continue;
        }
        wanted->slot =
            pages->ssd->failed ? NO_SLOT : directory_find(pages->directory, wanted->access.key);
        if (wanted->slot != NO_SLOT) {
            wanted->source = FROM_CACHE;
        } else if (find_leader(job->reader, wanted->access.key)) {
            wanted->source = FROM_LEADER;
        } else {
            wanted->source = FROM_DISK;
            if (job->may_bridge && last_miss && wanted - last_miss <= MAX_BRIDGE_BLOCKS + 1)
                while (++last_miss < wanted)
                    last_miss->source = FROM_BRIDGE;
            last_miss = wanted;
        }
    }
}

static void start_unplanned(struct read_job *job)
{
    choose_sources(job);
    for (uint32_t i = 0, count; i < job->read->count; i += count) {
        struct wanted *wanted = &job->blocks[i];
        uint32_t limit = (uint32_t)min_u64(job->read->count - i, MAX_FETCH_BLOCKS);
        count = 1;
        if (wanted->source == FROM_CACHE) {
            count = read_from_cache(wanted, limit);
        } else if (wanted->source == FROM_DISK || wanted->source == FROM_BRIDGE) {
            count = read_from_disk(wanted, limit);
        } else if (wanted->source == FROM_LEADER) {
            wanted->source = UNDER_WAY;
            list_append(&find_leader(job->reader, wanted->access.key)->followers, &wanted->link);
        }
    }
}

static void advance(struct task *task)
{
    struct read_job *job = CONTAINER_OF(task, struct read_job, task);
    if (job->remaining > 0) {
        start_unplanned(job);
        return;
    }
    struct block_read *read = job->read;
    list_remove(&job->link);
    free(job);
    read->done(read);
}

void reader_submit(struct reader *reader, struct block_read *read)
{
    struct read_job *job = allocate_zeroed(1, sizeof(*job) + read->count * sizeof(struct wanted));
    list_append(&reader->jobs, &job->link);
    job->reader = reader;
    job->read = read;
    job->task.run = advance;
    job->remaining = read->count;
    job->may_bridge = true;
    read->result = 0;
    read->verified = true;

    uint32_t guest = read->guest ? read->guest->id : 0;
    for (uint32_t i = 0; i < read->count; i++) {
        job->blocks[i].job = job;
        job->blocks[i].access = (struct page_access){
            .key = directory_key(read->address + i, read->checksums[i]),
            .guest = guest,
            .pattern = streams_classify(&reader->streams, guest, read->address + i),
        };
        list_init(&job->blocks[i].followers);
    }
    start_unplanned(job);
}

/* Reads under way still use the old address, but leave what they find under the new key. */
void reader_follow(struct reader *reader, uint64_t address, uint64_t new_address, uint64_t checksum)
{
    uint64_t key = directory_key(address, checksum);
    uint64_t new_key = directory_key(new_address, checksum);
    struct wanted *leader = find_leader(reader, key);
    if (key == new_key || (!pages_rename(reader->pages, key, new_key) && !leader))
        return;
    LIST_EACH (link, &reader->jobs) {
        struct read_job *job = CONTAINER_OF(link, struct read_job, link);
        uint64_t index = address - job->read->address;
        if (index < job->read->count && job->blocks[index].access.key == key)
            job->blocks[index].access.key = new_key;
    }
    if (leader) {
        leader->access.key = new_key;
        list_remove(&leader->link);
        list_append(bucket_of(reader, new_key), &leader->link);
    }
}

void reader_start(struct reader *reader, struct pages *pages, const struct cache_setup *setup)
{
    reader->pages = pages;
    reader->disk = setup->disk;
    list_init(&reader->jobs);
    streams_init(&reader->streams, &setup->settings);
    for (size_t i = 0; i < READER_BUCKETS; i++)
        list_init(&reader->misses[i]);
}
