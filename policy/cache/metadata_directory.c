#include "policy/cache/metadata_directory.h"

#include "common/list.h"
#include "common/memory.h"

#include <assert.h>
#include <stdlib.h>

/* Of the cache's chunks. */
#define SHARE_DIVISOR 2
#define MINOR_SHARE_DIVISOR 16

/* Of the share: the room in which pages are appended while chunks are being cleaned. */
#define HEADROOM_DIVISOR 16

/* Cleaning a fuller chunk would cost more than three writes for each slot that it gains. */
#define SURVIVING_SIXTEENTHS 12
#define CLEANINGS_PER_CHUNK 2
#define RANKS 2

/* Multiplying by an odd number mixes the addresses, and can be undone. */
#define MIXER UINT64_C(0x9e3779b1)
#define UNMIXER UINT64_C(0x6b0e8b2f51)
_Static_assert(MIXER *UNMIXER % FIRST_DATA_KEY == 1, "they must be inverses");

#define ABRIDGED_MASK ((UINT32_C(1) << ABRIDGED_BITS) - 1)

enum chunk_state {
    CHUNK_FOREIGN,
    CHUNK_OPEN,
    CHUNK_SEALED,
    CHUNK_CLEANING,
};

struct chunk {
    struct list link; /* while it is sealed */
    uint16_t live;
    uint8_t state;
    uint8_t rank;
};

struct rank {
    uint32_t open_chunk; /* or NO_CHUNK */
    uint32_t used;
    uint32_t chunks;
    uint32_t pages;
};

struct metadata_directory {
    struct metadata_directory_setup setup;
    struct page_table *table;
    uint32_t share;
    uint32_t ceiling; /* the share without its headroom */
    struct chunk *chunks;
    struct rank ranks[RANKS];
    uint32_t cleaning_count;

    /* Sealed chunks, oldest first. Major ones go by their live sixteenths; the last has the rest.
     */
    struct list major_chunks[SURVIVING_SIXTEENTHS + 1];
    struct list minor_chunks;
};

struct metadata_directory *metadata_directory_new(const struct metadata_directory_setup *setup)
{
    struct metadata_directory *metadata = NEW(struct metadata_directory);
    metadata->setup = *setup;
    metadata->table = directory_table(setup->directory);
    metadata->share = setup->chunk_count / SHARE_DIVISOR;
    metadata->ceiling = metadata->share - (uint32_t)divide_up(metadata->share, HEADROOM_DIVISOR);
    metadata->chunks = allocate_zeroed(setup->chunk_count, sizeof(*metadata->chunks));
    for (size_t i = 0; i < RANKS; i++)
        metadata->ranks[i].open_chunk = NO_CHUNK;
    for (size_t i = 0; i < ARRAY_SIZE(metadata->major_chunks); i++)
        list_init(&metadata->major_chunks[i]);
    list_init(&metadata->minor_chunks);
    return metadata;
}

void metadata_directory_free(struct metadata_directory *metadata)
{
    free(metadata->chunks);
    free(metadata);
}

uint32_t metadata_directory_pages(const struct metadata_directory *metadata)
{
    return metadata->ranks[METADATA_MAJOR].pages + metadata->ranks[METADATA_MINOR].pages;
}

static uint32_t held_chunks(const struct metadata_directory *metadata)
{
    return metadata->ranks[METADATA_MAJOR].chunks + metadata->ranks[METADATA_MINOR].chunks;
}

bool metadata_directory_is_full(const struct metadata_directory *metadata)
{
    uint64_t slots = (uint64_t)metadata->ceiling * metadata->setup.chunk_slots;
    return metadata->ranks[METADATA_MAJOR].pages >= slots * SURVIVING_SIXTEENTHS / 16;
}

static uint64_t key_of(uint64_t address)
{
    return address < FIRST_DATA_KEY ? address * MIXER % FIRST_DATA_KEY : NO_KEY;
}

uint32_t metadata_directory_find(const struct metadata_directory *metadata, uint64_t address)
{
    return page_table_find(metadata->table, key_of(address));
}

bool metadata_directory_matches(const struct metadata_directory *metadata, uint32_t slot,
                                uint64_t checksum)
{
    const struct metadata_copy *copy = &metadata->table->entries[slot].copy;
    if (copy->is_abridged)
        return copy->checksum[0] == (checksum & ABRIDGED_MASK);
    return ((uint64_t)copy->checksum[1] << 32 | copy->checksum[0]) == checksum;
}

void metadata_directory_note_hit(struct metadata_directory *metadata, uint32_t slot)
{
    metadata->table->entries[slot].copy.was_read = true;
}

static uint32_t number_of(const struct metadata_directory *metadata, const struct chunk *chunk)
{
    return (uint32_t)(chunk - metadata->chunks);
}

static struct list *list_of(struct metadata_directory *metadata, const struct chunk *chunk)
{
    if (chunk->rank == METADATA_MINOR)
        return &metadata->minor_chunks;
    uint32_t sixteenths = chunk->live * 16U / metadata->setup.chunk_slots;
    return &metadata->major_chunks[min_u64(sixteenths, SURVIVING_SIXTEENTHS)];
}

static void remove_page(struct metadata_directory *metadata, uint32_t slot)
{
    struct chunk *chunk = &metadata->chunks[slot / metadata->setup.chunk_slots];
    page_table_remove(metadata->table, slot);
    chunk->live--;
    metadata->ranks[chunk->rank].pages--;
}

static void give_back(struct metadata_directory *metadata, struct chunk *chunk)
{
    uint32_t first = number_of(metadata, chunk) * metadata->setup.chunk_slots;
    for (uint32_t slot = first; chunk->live > 0; slot++)
        if (metadata->table->entries[slot].key != NO_KEY)
            remove_page(metadata, slot);
    list_remove(&chunk->link);
    chunk->state = CHUNK_FOREIGN;
    metadata->ranks[chunk->rank].chunks--;
    directory_release_chunk(metadata->setup.directory, number_of(metadata, chunk));
}

static void forget_slot(struct metadata_directory *metadata, uint32_t slot)
{
    struct chunk *chunk = &metadata->chunks[slot / metadata->setup.chunk_slots];
    const struct list *list = list_of(metadata, chunk);
    remove_page(metadata, slot);
    if (chunk->state != CHUNK_SEALED)
        return;
    if (chunk->live == 0) {
        give_back(metadata, chunk);
    } else if (list_of(metadata, chunk) != list) {
        list_remove(&chunk->link);
        list_append(list_of(metadata, chunk), &chunk->link);
    }
}

void metadata_directory_forget(struct metadata_directory *metadata, uint64_t address)
{
    uint32_t slot = metadata_directory_find(metadata, address);
    if (slot != NO_SLOT)
        forget_slot(metadata, slot);
}

static struct chunk *oldest_of(const struct list *list)
{
    return list_is_empty(list) ? NULL : CONTAINER_OF(list->next, struct chunk, link);
}

static struct chunk *emptiest_major(const struct metadata_directory *metadata)
{
    struct chunk *chunk = NULL;
    for (size_t i = 0; !chunk && i < ARRAY_SIZE(metadata->major_chunks); i++)
        chunk = oldest_of(&metadata->major_chunks[i]);
    return chunk;
}

static void thin_out(struct metadata_directory *metadata, struct chunk *chunk)
{
    uint32_t slots = metadata->setup.chunk_slots;
    uint32_t first = number_of(metadata, chunk) * slots;
    uint32_t survivors = 0;
    for (uint32_t slot = first; slot < first + slots; slot++) {
        const struct page_entry *entry = &metadata->table->entries[slot];
        if (entry->key != NO_KEY &&
            (!entry->copy.was_read || ++survivors > slots * SURVIVING_SIXTEENTHS / 16))
            remove_page(metadata, slot);
    }
}

static void clean_if_due(struct metadata_directory *metadata)
{
    const struct rank *major = &metadata->ranks[METADATA_MAJOR];
    uint32_t staying = major->chunks - metadata->cleaning_count;
    uint64_t needed = divide_up(major->pages, metadata->setup.chunk_slots);
    struct chunk *victim = emptiest_major(metadata);
    if (!victim || staying <= min_u64(metadata->ceiling, 2 * needed + 1) ||
        !metadata->setup.clean(metadata->setup.context, number_of(metadata, victim)))
        return;
    list_remove(&victim->link);
    victim->state = CHUNK_CLEANING;
    metadata->cleaning_count++;
    if (list_of(metadata, victim) == &metadata->major_chunks[SURVIVING_SIXTEENTHS])
        thin_out(metadata, victim);
}

void metadata_directory_end_cleaning(struct metadata_directory *metadata, uint32_t chunk)
{
    metadata->cleaning_count--;
    give_back(metadata, &metadata->chunks[chunk]);
}

/* Whether the rank may have one more chunk, if need be in place of another. */
static bool make_room(struct metadata_directory *metadata, enum metadata_rank rank)
{
    uint32_t minor_share = metadata->setup.chunk_count / MINOR_SHARE_DIVISOR;
    if (rank == METADATA_MAJOR ? held_chunks(metadata) < metadata->share
                               : held_chunks(metadata) < metadata->ceiling &&
                                     metadata->ranks[rank].chunks < minor_share)
        return true;
    struct chunk *victim = oldest_of(&metadata->minor_chunks);
    if (!victim && rank == METADATA_MAJOR)
        victim = emptiest_major(metadata);
    if (victim)
        give_back(metadata, victim);
    return victim;
}

static bool open_chunk(struct metadata_directory *metadata, enum metadata_rank rank)
{
    uint32_t number =
        make_room(metadata, rank) ? directory_claim_chunk(metadata->setup.directory) : NO_CHUNK;
    if (number == NO_CHUNK)
        return false;
    metadata->chunks[number] = (struct chunk){.state = CHUNK_OPEN, .rank = (uint8_t)rank};
    metadata->ranks[rank].open_chunk = number;
    metadata->ranks[rank].used = 0;
    metadata->ranks[rank].chunks++;
    for (int i = 0; rank == METADATA_MAJOR && i < CLEANINGS_PER_CHUNK; i++)
        clean_if_due(metadata);
    return true;
}

static void add_page(struct metadata_directory *metadata, uint32_t slot, uint64_t key,
                     struct metadata_copy copy)
{
    struct chunk *chunk = &metadata->chunks[slot / metadata->setup.chunk_slots];
    page_table_insert(metadata->table, slot, key, (struct bri_history){0});
    metadata->table->entries[slot].copy = copy;
    chunk->live++;
    metadata->ranks[chunk->rank].pages++;
}

static void seal(struct metadata_directory *metadata, struct chunk *chunk)
{
    chunk->state = CHUNK_SEALED;
    list_append(list_of(metadata, chunk), &chunk->link);
}

static uint32_t append(struct metadata_directory *metadata, uint64_t key, struct metadata_copy copy,
                       enum metadata_rank rank)
{
    struct rank *lane = &metadata->ranks[rank];
    if (key == NO_KEY || (lane->open_chunk == NO_CHUNK && !open_chunk(metadata, rank)))
        return NO_SLOT;
    uint32_t slot = lane->open_chunk * metadata->setup.chunk_slots + lane->used++;
    add_page(metadata, slot, key, copy);
    if (lane->used == metadata->setup.chunk_slots) {
        seal(metadata, &metadata->chunks[lane->open_chunk]);
        lane->open_chunk = NO_CHUNK;
    }
    return slot;
}

uint32_t metadata_directory_put(struct metadata_directory *metadata, uint64_t address,
                                uint64_t checksum, enum metadata_rank rank)
{
    metadata_directory_forget(metadata, address);
    struct metadata_copy copy = {.checksum = {(uint32_t)checksum, (uint32_t)(checksum >> 32)}};
    return append(metadata, key_of(address), copy, rank);
}

uint32_t metadata_directory_rescue(struct metadata_directory *metadata, uint32_t slot)
{
    struct page_entry entry = metadata->table->entries[slot];
    if (entry.key == NO_KEY)
        return NO_SLOT;
    remove_page(metadata, slot);
    entry.copy.was_read = false;
    return append(metadata, entry.key, entry.copy, METADATA_MAJOR);
}

bool metadata_directory_list(const struct metadata_directory *metadata, uint32_t chunk,
                             enum metadata_rank *rank, struct listed_page *pages)
{
    if (metadata->chunks[chunk].live == 0)
        return false;
    *rank = metadata->chunks[chunk].rank;
    uint32_t slots = metadata->setup.chunk_slots;
    const struct page_entry *entry = &metadata->table->entries[(size_t)chunk * slots];
    for (uint32_t page = 0; page < slots; page++, entry++)
        pages[page] = (struct listed_page){
            .address = entry->key * UNMIXER % FIRST_DATA_KEY,
            .abridged_checksum = entry->key == NO_KEY ? 0 : entry->copy.checksum[0] & ABRIDGED_MASK,
        };
    return true;
}

void metadata_directory_load(struct metadata_directory *metadata, uint32_t chunk,
                             enum metadata_rank rank, const struct listed_page *pages)
{
    assert(metadata->setup.chunk_slots > 0);
    struct directory *directory = metadata->setup.directory;
    directory_return_chunk(directory, chunk);
    if (held_chunks(metadata) == metadata->share)
        return;
    chunk = directory_claim_chunk(directory); /* the very one, since it came last */
    metadata->chunks[chunk] = (struct chunk){.rank = (uint8_t)rank};
    metadata->ranks[rank].chunks++;
    for (uint32_t page = 0; page < metadata->setup.chunk_slots; page++) {
        uint64_t key = key_of(pages[page].address);
        if (key != NO_KEY && page_table_find(metadata->table, key) == NO_SLOT)
            add_page(metadata, chunk * metadata->setup.chunk_slots + page, key,
                     (struct metadata_copy){.checksum = {pages[page].abridged_checksum},
                                            .is_abridged = true});
    }
    seal(metadata, &metadata->chunks[chunk]);
}

void metadata_directory_unload(struct metadata_directory *metadata)
{
    for (uint32_t chunk = 0; chunk < metadata->setup.chunk_count; chunk++)
        if (metadata->chunks[chunk].state == CHUNK_SEALED)
            give_back(metadata, &metadata->chunks[chunk]);
}
