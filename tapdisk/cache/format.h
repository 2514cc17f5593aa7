/*
 * The cache device's format. Integers are little-endian, and every write is of whole 4 KiB pages.
 *
 *   device:          superblock and stamp (in the room of one chunk), chunk 0, chunk 1, ...
 *   read chunk:      page, page, ..., summary
 *   metadata chunk:  page, page, ..., zeroes or a list
 *   write chunk:     start, descriptor, its pages, descriptor, its pages, ...
 *
 * The stamp, summaries, lists, starts and descriptors are records. A record names its own place and
 * is checksummed with the pool's secret, so neither a guest's data nor a misplaced write can pass
 * for one.
 */
#pragma once

#include "tapdisk/cache/cache.h"

#include <endian.h>

#define CACHE_MAGIC "tapcache"
#define CACHE_VERSION 1
#define CACHE_KNOWN_FEATURES UINT64_C(0)
#define CACHE_MIN_CHUNKS 4

typedef uint32_t cache_le32;
typedef uint64_t cache_le64;

/* Within one sector, so it cannot tear. Only formatting writes it. */
struct cache_superblock {
    char magic[8];
    cache_le32 version;
    cache_le32 chunk_pages;
    cache_le64 required_features; /* a reader that lacks one must refuse the device */
    cache_le64 optional_features;
    uint8_t pool_id[16];
    cache_le64 token;
    cache_le64 format_id; /* random: disowns the records of an earlier format */
    cache_le64 chunk_count;
    cache_le64 checksum; /* checksum_plain() of all before it */
};

enum record_kind {
    RECORD_SUMMARY = 1,    /* then a key for each page: directory_key(), or 0 */
    RECORD_START = 2,      /* then nothing; it or the first descriptor marks a write chunk */
    RECORD_DESCRIPTOR = 3, /* then a struct append_descriptor */
    RECORD_STAMP = 4,      /* then the rest of a struct stamp_record */

    /* Then an entry for each page, or 0. The first release takes the chunk for a free one. */
    RECORD_MAJOR_LIST = 5,
    RECORD_MINOR_LIST = 6,
};

/* An entry of a list is the page's address, and above it the low bits of its checksum_keyed(). */
#define LIST_ADDRESS_BITS 40

struct record_header {
    cache_le64 checksum; /* checksum_keyed() of the rest of the record */
    uint8_t pool_id[16];
    cache_le64 token;
    cache_le64 format_id;
    cache_le64 epoch;  /* random: one run, from open to close */
    cache_le64 serial; /* of a write chunk, one use within the run; of a list, its label */
    cache_le32 chunk;
    cache_le32 page;
    cache_le32 kind;
    cache_le32 bytes; /* with this header */
};

struct intent_entry {
    cache_le64 sequence;
    cache_le64 volume;
    cache_le64 block;
    cache_le64 checksum; /* checksum_keyed() of its pages, which follow in the entries' order */
    cache_le32 count;
    cache_le32 lead; /* of `sequence` over what the disk durably held by then; 0 if unknown */
};

#define STAMP_OFFSET BLOCK_BYTES

/* Within one sector. The first release neither reads nor writes it. */
struct stamp_record {
    struct record_header header;
    cache_le64 sequence;
    cache_le64 kept_epoch;
};

/*
 * A run numbers its appends from 1. An append's horizon is the highest sequence number in it or in
 * any earlier one, and it stays on the SSD until the disk holds its horizon. Recovery can therefore
 * tell an append that was lost from one that was reclaimed or never flushed.
 */
struct append_descriptor {
    struct record_header header;
    cache_le64 number;
    cache_le64 horizon;
    cache_le64 previous_horizon;
    cache_le64 flushed_number; /* every append up to this one was durable by now */
    cache_le64 flushed_horizon;
    struct intent_entry entries[];
};

_Static_assert(sizeof(struct cache_superblock) == 80, "the format has changed");
_Static_assert(sizeof(struct record_header) == 72, "the format has changed");
_Static_assert(sizeof(struct intent_entry) == 40, "the format has changed");
_Static_assert(sizeof(struct append_descriptor) == 112, "the format has changed");

#define DESCRIPTOR_MAX_ENTRIES                                                                     \
    ((BLOCK_BYTES - sizeof(struct append_descriptor)) / sizeof(struct intent_entry))

struct cache_geometry {
    uint32_t chunk_count;
    uint32_t chunk_pages;
    uint32_t chunk_slots; /* the pages of a read chunk before its summary */
};

/* What the records of one run have in common. */
struct cache_identity {
    const struct checksum_secret *secret;
    uint8_t pool_id[16];
    uint64_t token;
    uint64_t format_id;
    uint64_t epoch;
};

struct record_place {
    uint32_t chunk;
    uint32_t page;
};

uint64_t cache_chunk_bytes(const struct cache_settings *settings);

/* Divides the room after the superblock's chunk. Fails if it is too little. */
MUST_CHECK int cache_geometry_plan(struct cache_geometry *geometry, uint64_t chunk_bytes,
                                   uint64_t bytes, struct error *error);
MUST_CHECK int cache_geometry_for(struct cache_geometry *geometry,
                                  const struct cache_settings *settings, uint64_t device_bytes,
                                  struct error *error);
uint64_t cache_offset(const struct cache_geometry *geometry, struct record_place place);
size_t summary_bytes(const struct cache_geometry *geometry);

void superblock_encode(void *page, const struct cache_identity *identity,
                       const struct cache_geometry *geometry);

/* Fails as cache_open() does. Fills in the geometry and the identity's format id. */
MUST_CHECK int superblock_decode(const void *page, uint64_t device_bytes,
                                 struct cache_identity *identity, struct cache_geometry *geometry,
                                 struct error *error);

/* Fills in the header of a record whose other bytes are final. */
void record_seal(struct record_header *header, const struct cache_identity *identity,
                 enum record_kind kind, struct record_place place, uint64_t serial, size_t bytes);

/* Whether these `room` bytes begin with such a record, from any run. */
bool record_is_valid(const struct record_header *header, const struct cache_identity *identity,
                     enum record_kind kind, struct record_place place, size_t room);

void stamp_encode(void *page, const struct cache_identity *identity, uint64_t sequence,
                  uint64_t kept_epoch);

/* Takes one with any token, and gives zeroes if the page holds none of this pool. */
struct cache_stamp stamp_decode(const void *page, const struct cache_identity *identity);
