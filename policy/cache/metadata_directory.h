/*
 * Decides which pages of the pool's metadata the SSD holds, and where. The caller moves the data.
 *
 * Metadata takes its chunks from the directory, where it displaces data, and its entries are those
 * of their slots, so it needs no table of its own. A page that changes is appended again, and its
 * old slot is dead. Once about half of the slots are, the emptiest chunk is cleaned: its live pages
 * are appended again, and it goes back. If the share is too small for all, a chunk's pages survive
 * only if they have been read since they were written.
 */
#pragma once

#include "policy/cache/cache_directory.h"

struct metadata_directory;

/* Minor pages get a small part of the share, and only while no major page wants it. */
enum metadata_rank {
    METADATA_MAJOR,
    METADATA_MINOR,
};

struct metadata_directory_setup {
    struct directory *directory;
    uint32_t chunk_count;
    uint32_t chunk_slots;

    /*
     * Read the chunk. Then pass each of its slots to metadata_directory_rescue(), and the chunk to
     * metadata_directory_end_cleaning(), but not from inside this call. Returning false refuses.
     */
    bool (*clean)(void *context, uint32_t chunk);
    void *context;
};

struct metadata_directory *metadata_directory_new(const struct metadata_directory_setup *setup);
void metadata_directory_free(struct metadata_directory *metadata);

uint32_t metadata_directory_pages(const struct metadata_directory *metadata);

/* Whether another major page would soon displace one. */
bool metadata_directory_is_full(const struct metadata_directory *metadata);

/* The page's slot, or NO_SLOT. */
uint32_t metadata_directory_find(const struct metadata_directory *metadata, uint64_t address);
bool metadata_directory_matches(const struct metadata_directory *metadata, uint32_t slot,
                                uint64_t checksum);
void metadata_directory_note_hit(struct metadata_directory *metadata, uint32_t slot);
void metadata_directory_forget(struct metadata_directory *metadata, uint64_t address);

/* Both return the new slot in which to put the page, or NO_SLOT. Its old slot is dead either way.
 */
uint32_t metadata_directory_put(struct metadata_directory *metadata, uint64_t address,
                                uint64_t checksum, enum metadata_rank rank);
uint32_t metadata_directory_rescue(struct metadata_directory *metadata, uint32_t slot);

void metadata_directory_end_cleaning(struct metadata_directory *metadata, uint32_t chunk);

/* What a restart keeps of a slot. An empty one has address 0. */
struct listed_page {
    uint64_t address;
    uint32_t abridged_checksum;
};

/* Returns false unless the chunk holds metadata. Otherwise it fills in a page for each slot. */
bool metadata_directory_list(const struct metadata_directory *metadata, uint32_t chunk,
                             enum metadata_rank *rank, struct listed_page *pages);

/* Takes a chunk that the directory has lent, and that holds these pages already. */
void metadata_directory_load(struct metadata_directory *metadata, uint32_t chunk,
                             enum metadata_rank rank, const struct listed_page *pages);

/* Gives back the chunks that were loaded. */
void metadata_directory_unload(struct metadata_directory *metadata);
