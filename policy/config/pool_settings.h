/* What tapdisk.yaml says about one pool, apart from where its devices are. */
#pragma once

#include "common/base.h"

#define POOL_DEFAULT_MEMORY (512 * MIB)
#define POOL_MIN_MEMORY (16 * MIB)

/* Of the memory; the rest is needed for metadata. */
#define POOL_MAX_INDEX_PERCENT 75

/* The first value of each is its default. */
enum chunking {
    CHUNKING_HYBRID,
    CHUNKING_EXTENT,
    CHUNKING_BLOCK,
    CHUNKING_OFF,
};

enum defrag_mode {
    DEFRAG_AUTO,
    DEFRAG_OFF, /* data moves only when an admin asks for it */
};

enum discard_mode {
    DISCARD_ON,
    DISCARD_OFF,
};

enum cache_mode {
    CACHE_WRITE_BEHIND,
    CACHE_WRITE_THROUGH,
};

enum cache_replacement {
    REPLACEMENT_BRI,
    REPLACEMENT_LRU,
    REPLACEMENT_LARC,
};

#define CACHE_MIN_CHUNK_BYTES (64 * KIB)
#define CACHE_MAX_CHUNK_BYTES (16 * MIB)

/* Zero means the default. */
struct cache_settings {
    enum cache_mode mode;
    enum cache_replacement replacement;
    uint64_t size;         /* how much of the device to use; takes effect when it is formatted */
    uint64_t chunk_bytes;  /* a power of two; takes effect when the device is formatted */
    uint64_t dirty_limit;  /* on the SSD space of writes that the disk does not hold yet */
    uint64_t stream_bytes; /* a sequential read longer than this is a stream */
    uint64_t buffer_bytes; /* bounds the RAM buffer, which is 2% of the cache at most */
    uint32_t read_percent; /* of the cache, below which writes evict no read chunk */
    uint32_t age_percent;  /* BRI's weight of age; the mean reuse interval has the rest */
};

struct pool_settings {
    uint64_t memory;
    enum chunking chunking;
    uint64_t index_bytes; /* the dedup index's part of `memory`, or 0 for the default */
    enum defrag_mode defrag;
    enum discard_mode discard;
    struct cache_settings cache;
};
