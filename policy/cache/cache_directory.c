#include "policy/cache/cache_directory.h"

#include "common/list.h"
#include "common/memory.h"
#include "policy/cache/ghost.h"

#include <math.h>
#include <stdlib.h>

#define PAGE_BYTES 4096
#define DEFAULT_READ_PERCENT 75
#define DEFAULT_AGE_PERCENT 75
#define DEFAULT_BUFFER_BYTES (64 * MIB)
#define BUFFER_PERCENT 2

/* Open chunks are partly empty, so they may be only a small part of all. */
#define CHUNKS_PER_LANE 16
#define MAX_LANES 256

#define VICTIM_SAMPLES 16

/*
 * A page at the bar may stay, but only a clearly better one may enter. Swapping near equals costs a
 * write, and under a loop it evicts each page just before its turn.
 */
#define ADMISSION_FACTOR 1.5F
#define BURST_BUFFERS 4
#define BAR_GAIN 0.25F
#define BAR_AGING_COUNT 8

/* Coarse ticks keep a large cache's 32-bit times from wrapping soon. */
#define MAX_TICKS_PER_CACHE 65536

enum chunk_state {
    CHUNK_UNSEALED,
    CHUNK_SEALED,
    CHUNK_RENAMED, /* sealed, and some of its keys have changed since */
};

struct lane {
    uint32_t chunk; /* or NO_CHUNK */
    uint32_t used;
};

struct directory {
    struct directory_setup setup;
    bool uses_bri;
    float age_weight;
    uint32_t ssd_slots;
    uint32_t ssd_pages;
    struct page_table table;

    uint64_t accesses;
    uint32_t accesses_per_tick;
    uint32_t now;

    struct ghost ghost;
    uint64_t larc_misses;
    double larc_length;

    struct list buffer_order; /* empty slots, then the least recent */
    struct list *buffer_links;
    uint32_t buffer_slots;

    uint8_t *chunk_states;
    uint32_t *free_chunks;
    uint32_t free_count;
    uint32_t *sealed_chunks;
    uint32_t sealed_count;
    uint32_t lent_count;
    struct lane lanes[MAX_LANES + 1]; /* the guests', then the survivors' */
    uint32_t lane_count;

    bool has_evicted;
    float bar;
    uint32_t bar_time;
    uint64_t draws;
    uint64_t chunks_ranked;
    struct survivor *survivors;
};

static uint64_t mix(uint64_t value)
{
    value = (value ^ (value >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ (value >> 27)) * UINT64_C(0x94d049bb133111eb);
    return value ^ (value >> 31);
}

static uint64_t or_default(uint64_t setting, uint64_t fallback)
{
    return setting ? setting : fallback;
}

struct directory *directory_new(const struct directory_setup *setup)
{
    const struct cache_settings *settings = &setup->settings;
    struct directory *directory = NEW(struct directory);
    directory->setup = *setup;
    directory->uses_bri = settings->replacement == REPLACEMENT_BRI;
    directory->age_weight = (float)or_default(settings->age_percent, DEFAULT_AGE_PERCENT) / 100;
    directory->ssd_slots = setup->chunk_count * setup->chunk_slots;
    directory->accesses_per_tick = (uint32_t)divide_up(directory->ssd_slots, MAX_TICKS_PER_CACHE);
    directory->larc_length = 0.1 * directory->ssd_slots;
    ghost_init(&directory->ghost, directory->ssd_slots);

    if (directory->uses_bri)
        directory->buffer_slots = (uint32_t)min_u64(
            (uint64_t)directory->ssd_slots * BUFFER_PERCENT / 100,
            or_default(settings->buffer_bytes, DEFAULT_BUFFER_BYTES) / PAGE_BYTES);
    directory->buffer_links = allocate_zeroed(directory->buffer_slots, sizeof(struct list));
    list_init(&directory->buffer_order);
    for (uint32_t i = 0; i < directory->buffer_slots; i++)
        list_append(&directory->buffer_order, &directory->buffer_links[i]);
    page_table_init(&directory->table, directory->ssd_slots + directory->buffer_slots);

    directory->chunk_states = allocate_zeroed(setup->chunk_count, sizeof(uint8_t));
    directory->free_chunks = allocate_zeroed(setup->chunk_count, sizeof(uint32_t));
    directory->sealed_chunks = allocate_zeroed(setup->chunk_count, sizeof(uint32_t));
    directory->lent_count = setup->chunk_count;
    directory->lane_count = (uint32_t)clamp_u64(setup->chunk_count / CHUNKS_PER_LANE, 1, MAX_LANES);
    for (size_t i = 0; i < ARRAY_SIZE(directory->lanes); i++)
        directory->lanes[i].chunk = NO_CHUNK;
    directory->survivors = allocate_zeroed(setup->chunk_slots, sizeof(struct survivor));
    return directory;
}

void directory_free(struct directory *directory)
{
    page_table_release(&directory->table);
    ghost_release(&directory->ghost);
    free(directory->buffer_links);
    free(directory->chunk_states);
    free(directory->free_chunks);
    free(directory->sealed_chunks);
    free(directory->survivors);
    free(directory);
}

struct page_table *directory_table(struct directory *directory)
{
    return &directory->table;
}

uint32_t directory_lane_count(const struct directory *directory)
{
    return directory->lane_count;
}

uint32_t directory_buffer_slots(const struct directory *directory)
{
    return directory->buffer_slots;
}

uint32_t directory_ssd_pages(const struct directory *directory)
{
    return directory->ssd_pages;
}

uint64_t directory_chunks_ranked(const struct directory *directory)
{
    return directory->chunks_ranked;
}

uint64_t directory_key(uint64_t address, uint64_t checksum)
{
    uint64_t key = mix(address + 1) ^ checksum;
    return key < FIRST_DATA_KEY ? key + FIRST_DATA_KEY : key;
}

uint64_t directory_key_at(const struct directory *directory, uint32_t slot)
{
    return directory->table.entries[slot].key;
}

uint32_t directory_find(const struct directory *directory, uint64_t key)
{
    return page_table_find(&directory->table, key);
}

void directory_forget(struct directory *directory, uint32_t slot)
{
    page_table_remove(&directory->table, slot);
    if (slot < directory->ssd_slots) {
        directory->ssd_pages--;
        return;
    }
    struct list *link = &directory->buffer_links[slot - directory->ssd_slots];
    list_remove(link);
    list_prepend(&directory->buffer_order, link);
}

void directory_outdate(struct directory *directory, uint64_t key)
{
    uint32_t slot = directory_find(directory, key);
    if (slot != NO_SLOT)
        directory_forget(directory, slot);
    struct ghost_memory unused;
    ghost_take(&directory->ghost, key, directory->accesses, &unused);
}

bool directory_rename(struct directory *directory, uint64_t key, uint64_t new_key)
{
    uint32_t slot = directory_find(directory, key);
    if (slot == NO_SLOT)
        return ghost_rename(&directory->ghost, key, new_key,
                            directory->uses_bri ? directory->accesses : directory->larc_misses);

    /* It may have been read under its new key already, but the older page has the history. */
    directory_outdate(directory, new_key);
    struct bri_history history = directory->table.entries[slot].history;
    page_table_remove(&directory->table, slot);
    page_table_insert(&directory->table, slot, new_key, history);
    uint32_t chunk = slot / directory->setup.chunk_slots;
    if (slot < directory->ssd_slots && directory->chunk_states[chunk] == CHUNK_SEALED)
        directory->chunk_states[chunk] = CHUNK_RENAMED;
    return true;
}

uint32_t directory_take_renamed_chunk(struct directory *directory, uint32_t first)
{
    for (uint32_t chunk = first; chunk < directory->setup.chunk_count; chunk++) {
        if (directory->chunk_states[chunk] == CHUNK_RENAMED) {
            directory->chunk_states[chunk] = CHUNK_SEALED;
            return chunk;
        }
    }
    return NO_CHUNK;
}

static void remember(struct directory *directory, uint64_t key, const struct bri_history *history)
{
    uint64_t age = (uint64_t)(directory->now - history->last) * directory->accesses_per_tick;
    ghost_remember(&directory->ghost, key, directory->accesses,
                   (struct ghost_memory){.age = age, .count = history->count});
}

static void move_to_ghost(struct directory *directory, uint32_t slot)
{
    const struct page_entry *entry = &directory->table.entries[slot];
    if (directory->uses_bri)
        remember(directory, entry->key, &entry->history);
    directory_forget(directory, slot);
}

static float priority_of(const struct directory *directory, const struct bri_history *history)
{
    if (directory->uses_bri)
        return bri_priority(history, directory->now, directory->age_weight);
    return 1 / ((float)(directory->now - history->last) + 1);
}

/* The bar ages as a much-used page would. Else a high one could stop admission for good. */
static float current_bar(const struct directory *directory)
{
    float elapsed = (float)(directory->now - directory->bar_time);
    return directory->bar /
           (1 + directory->bar * directory->age_weight * elapsed / BAR_AGING_COUNT);
}

static const struct page_entry *entries_of(const struct directory *directory, uint32_t chunk)
{
    return &directory->table.entries[chunk * directory->setup.chunk_slots];
}

/* A page that would survive costs only its rewriting, however hot it is. */
static float eviction_cost(const struct directory *directory, uint32_t chunk)
{
    float ceiling = directory->bar > 0 ? current_bar(directory) : INFINITY;
    const struct page_entry *entries = entries_of(directory, chunk);
    float cost = 0;
    for (uint32_t page = 0; page < directory->setup.chunk_slots; page++) {
        if (entries[page].key == NO_KEY)
            continue;
        float priority = priority_of(directory, &entries[page].history);
        cost += priority < ceiling ? priority : ceiling;
    }
    return cost;
}

static uint32_t take_victim(struct directory *directory)
{
    uint32_t count = directory->sealed_count;
    uint32_t best = 0;
    float lowest = INFINITY;
    for (uint32_t i = 0; i < min_u64(count, VICTIM_SAMPLES); i++) {
        uint32_t position =
            count <= VICTIM_SAMPLES ? i : (uint32_t)(mix(++directory->draws) % count);
        float cost = eviction_cost(directory, directory->sealed_chunks[position]);
        directory->chunks_ranked++;
        if (cost < lowest) {
            lowest = cost;
            best = position;
        }
    }
    uint32_t victim = directory->sealed_chunks[best];
    directory->sealed_chunks[best] = directory->sealed_chunks[--directory->sealed_count];
    directory->chunk_states[victim] = CHUNK_UNSEALED;
    return victim;
}

/* Follows the victim's geometric mean, which a few hot pages do not sway. */
static void move_bar(struct directory *directory, uint32_t victim)
{
    const struct page_entry *entries = entries_of(directory, victim);
    float logarithms = 0;
    uint32_t live = 0;
    for (uint32_t page = 0; page < directory->setup.chunk_slots; page++) {
        if (entries[page].key != NO_KEY) {
            logarithms += logf(priority_of(directory, &entries[page].history));
            live++;
        }
    }
    if (live <= directory->setup.chunk_slots / 2)
        return; /* it was chosen for its empty slots, and says nothing about priorities */
    float typical = expf(logarithms / (float)live);
    directory->bar += (typical - directory->bar) * (directory->bar > 0 ? BAR_GAIN : 1);
    directory->bar_time = directory->now;
}

static uint32_t evict(struct directory *directory)
{
    const struct directory_setup *setup = &directory->setup;
    uint32_t victim = take_victim(directory);
    directory->has_evicted = true;
    if (directory->uses_bri)
        move_bar(directory, victim);
    float survival = directory->uses_bri ? current_bar(directory) : INFINITY;

    /* At most three quarters survive, so the evictions that survivors cause die out. */
    uint32_t count = 0;
    for (uint32_t page = 0; page < setup->chunk_slots; page++) {
        const struct page_entry *entry = &entries_of(directory, victim)[page];
        if (entry->key == NO_KEY)
            continue;
        if (count < setup->chunk_slots * 3 / 4 &&
            priority_of(directory, &entry->history) > survival)
            directory->survivors[count++] = (struct survivor){entry->key, entry->history, page};
        move_to_ghost(directory, victim * setup->chunk_slots + page);
    }
    if (count > 0)
        setup->save(setup->context, victim, directory->survivors, count);
    return victim;
}

uint32_t directory_claim_chunk(struct directory *directory)
{
    if (directory->free_count > 0)
        return directory->free_chunks[--directory->free_count];
    return directory->sealed_count > 0 ? evict(directory) : NO_CHUNK;
}

void directory_release_chunk(struct directory *directory, uint32_t chunk)
{
    directory->free_chunks[directory->free_count++] = chunk;
}

uint32_t directory_lend_chunk(struct directory *directory)
{
    uint64_t total = directory->setup.chunk_count;
    uint64_t percent = or_default(directory->setup.settings.read_percent, DEFAULT_READ_PERCENT);
    if (directory->free_count == 0 && (total - directory->lent_count) * 100 <= total * percent)
        return NO_CHUNK;
    uint32_t chunk = directory_claim_chunk(directory);
    directory->lent_count += chunk != NO_CHUNK;
    return chunk;
}

void directory_return_chunk(struct directory *directory, uint32_t chunk)
{
    directory->lent_count--;
    directory_release_chunk(directory, chunk);
}

static void add_sealed(struct directory *directory, uint32_t chunk)
{
    directory->sealed_chunks[directory->sealed_count++] = chunk;
    directory->chunk_states[chunk] = CHUNK_SEALED;
}

void directory_load_chunk(struct directory *directory, uint32_t chunk, const uint64_t *keys)
{
    /* Their past is unknown, so they rank as pages that barely earned their place. */
    uint32_t interval = directory->ssd_slots / directory->accesses_per_tick;
    struct bri_history history = {
        .last = directory->now - interval, .interval = interval, .count = 2};
    for (uint32_t page = 0; page < directory->setup.chunk_slots; page++) {
        if (keys[page] < FIRST_DATA_KEY || directory_find(directory, keys[page]) != NO_SLOT)
            continue;
        page_table_insert(&directory->table, chunk * directory->setup.chunk_slots + page,
                          keys[page], history);
        directory->ssd_pages++;
    }
    directory->lent_count--;
    add_sealed(directory, chunk);
}

static uint32_t seal(struct directory *directory, struct lane *lane)
{
    uint32_t chunk = lane->chunk;
    add_sealed(directory, chunk);
    lane->chunk = NO_CHUNK;
    return chunk;
}

uint32_t directory_seal_open_chunk(struct directory *directory)
{
    for (size_t i = 0; i < ARRAY_SIZE(directory->lanes); i++)
        if (directory->lanes[i].chunk != NO_CHUNK)
            return seal(directory, &directory->lanes[i]);
    return NO_CHUNK;
}

static uint32_t append(struct directory *directory, struct lane *lane, uint64_t key,
                       struct bri_history history)
{
    if (lane->chunk == NO_CHUNK)
        *lane = (struct lane){.chunk = directory_claim_chunk(directory)};
    if (lane->chunk == NO_CHUNK)
        return NO_SLOT;
    uint32_t buffered = directory_find(directory, key);
    if (buffered != NO_SLOT)
        directory_forget(directory, buffered);
    uint32_t slot = lane->chunk * directory->setup.chunk_slots + lane->used++;
    page_table_insert(&directory->table, slot, key, history);
    directory->ssd_pages++;
    if (lane->used == directory->setup.chunk_slots)
        seal(directory, lane);
    return slot;
}

uint32_t directory_restore(struct directory *directory, const struct survivor *survivor)
{
    if (directory_find(directory, survivor->key) != NO_SLOT)
        return NO_SLOT;
    struct ghost_memory unused;
    ghost_take(&directory->ghost, survivor->key, directory->accesses, &unused);

    /* Survivors are likely to survive again, so they are kept apart where there is room. */
    struct lane *lane = &directory->lanes[directory->lane_count > 1 ? MAX_LANES : 0];
    return append(directory, lane, survivor->key, survivor->history);
}

static struct lane *lane_of(struct directory *directory, const struct page_access *access)
{
    return &directory->lanes[access->guest % directory->lane_count];
}

static uint32_t admit(struct directory *directory, const struct page_access *access,
                      struct bri_history history)
{
    if (access->ssd_is_busy)
        return NO_SLOT;
    return append(directory, lane_of(directory, access), access->key, history);
}

static bool has_spare_room(struct directory *directory, const struct page_access *access)
{
    return !directory->has_evicted &&
           (directory->free_count > 0 || lane_of(directory, access)->chunk != NO_CHUNK);
}

/* Counts the access, and judges the page by the priority it will have just before its next one. */
static bool reuse_beats_bar(struct directory *directory, struct bri_history *history)
{
    uint32_t gap = directory->now - history->last;
    bri_count_access(history, directory->now);
    return bri_priority(history, directory->now + gap, directory->age_weight) >
           ADMISSION_FACTOR * current_bar(directory);
}

static void make_most_recent(struct directory *directory, uint32_t slot)
{
    struct list *link = &directory->buffer_links[slot - directory->ssd_slots];
    list_remove(link);
    list_append(&directory->buffer_order, link);
}

static uint32_t put_in_buffer(struct directory *directory, uint64_t key, struct bri_history history)
{
    uint32_t slot =
        directory->ssd_slots + (uint32_t)(directory->buffer_order.next - directory->buffer_links);
    if (directory_key_at(directory, slot) != NO_KEY)
        move_to_ghost(directory, slot);
    page_table_insert(&directory->table, slot, key, history);
    make_most_recent(directory, slot);
    return slot;
}

static uint32_t bri_hit(struct directory *directory, const struct page_access *access,
                        uint32_t slot)
{
    struct bri_history *history = &directory->table.entries[slot].history;
    bool buffered = slot >= directory->ssd_slots;
    if (buffered)
        make_most_recent(directory, slot);

    /* A burst that is short beside the cache says nothing about later, so it counts once. */
    if (directory->now - history->last <=
        BURST_BUFFERS * directory->buffer_slots / directory->accesses_per_tick)
        return NO_SLOT;
    bool worthy = reuse_beats_bar(directory, history);
    return buffered && worthy ? admit(directory, access, *history) : NO_SLOT;
}

static uint32_t bri_miss(struct directory *directory, const struct page_access *access)
{
    struct bri_history history = {.last = directory->now, .count = 1};
    struct ghost_memory memory;
    bool known = ghost_take(&directory->ghost, access->key, directory->accesses, &memory);
    bool worthy = access->pattern == ACCESS_ORDINARY && has_spare_room(directory, access);
    if (known && access->pattern != ACCESS_STREAM_AGAIN) {
        history.last -= (uint32_t)(memory.age / directory->accesses_per_tick);
        history.count = memory.count;
        worthy |= reuse_beats_bar(directory, &history);
    }

    uint32_t slot = worthy ? admit(directory, access, history) : NO_SLOT;
    if (slot != NO_SLOT)
        return slot;
    if (directory->buffer_slots > 0 && (known || access->pattern != ACCESS_STREAM))
        return put_in_buffer(directory, access->key, history);
    remember(directory, access->key, &history);
    return NO_SLOT;
}

static bool larc_admits(struct directory *directory, uint64_t key)
{
    struct ghost_memory memory;
    if (ghost_take(&directory->ghost, key, directory->larc_misses, &memory) &&
        (double)memory.age < directory->larc_length)
        return true;
    ghost_remember(&directory->ghost, key, ++directory->larc_misses,
                   (struct ghost_memory){.count = 1});
    return false;
}

/* LRU and LARC as published, except that they too must evict whole chunks. */
static uint32_t plain_access(struct directory *directory, const struct page_access *access,
                             uint32_t slot)
{
    struct bri_history history = {.last = directory->now, .count = 1};
    directory->larc_length =
        larc_adapt_length(directory->larc_length, directory->ssd_slots, slot != NO_SLOT);
    if (slot != NO_SLOT) {
        directory->table.entries[slot].history = history;
        return NO_SLOT;
    }
    if (directory->setup.settings.replacement == REPLACEMENT_LARC &&
        !larc_admits(directory, access->key))
        return NO_SLOT;
    return admit(directory, access, history);
}

uint32_t directory_access(struct directory *directory, const struct page_access *access)
{
    directory->now = (uint32_t)(++directory->accesses / directory->accesses_per_tick);
    uint32_t slot = directory_find(directory, access->key);
    if (!directory->uses_bri)
        return plain_access(directory, access, slot);
    return slot == NO_SLOT ? bri_miss(directory, access) : bri_hit(directory, access, slot);
}
