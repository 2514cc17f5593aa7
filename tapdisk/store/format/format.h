/* Everything that a pool keeps on its backing device. docs/design/format.md explains it. */
#pragma once

#include "common/checksum.h"
#include "tapdisk/stage.h"

#include <assert.h>

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "these structures are the bytes on disk");

#define POOL_MAGIC "tapstack pool\n\0"
#define POOL_VERSION 1
#define POOL_KNOWN_FEATURES UINT64_C(0)

/* Addresses count blocks from the start of the device. 0 also stands for "none". */
#define ADDRESS_BITS 40
#define ADDRESS_MASK ((UINT64_C(1) << ADDRESS_BITS) - 1)

#define SUPERBLOCK_ADDRESS 0
#define CHECKPOINT_ADDRESS 1
#define SPARE_CHECKPOINT_ADDRESS 254
#define SPARE_SUPERBLOCK_ADDRESS 255
#define JOURNAL_ADDRESS 256

#define PAYLOAD_BYTES 4064
#define PAYLOAD_WORDS (PAYLOAD_BYTES / 4)
#define SEGMENT_BLOCKS PAYLOAD_WORDS
#define PAGE_FINGERPRINTS 127
#define SUMMARY_PAGES (SEGMENT_BLOCKS / PAGE_FINGERPRINTS)
#define NODE_ENTRIES 254
#define MAP_MAX_DEPTH 5
#define CATALOG_RECORDS 31
#define INDEX_RECORDS 254
#define PAGE_MOVES 168
#define MOST_MOVES (UINT32_C(1) << 22)
#define ROOT_COPIES 2

/* Written once, by formatting. The first three fields keep their places in every version. */
struct superblock {
    char magic[16];
    uint64_t checksum; /* checksum_plain() of the rest of the block */
    uint64_t version;
    uint64_t required_features; /* a reader that lacks one must refuse the pool */
    uint8_t pool_id[16];
    uint64_t journal_blocks;
    uint64_t doublewrite_blocks;
    uint64_t index_blocks;
    uint64_t group_segments;
    struct checksum_secret secret;
    uint8_t unused[BLOCK_BYTES - 280];
};

enum block_kind {
    KIND_CHECKPOINT = 1,
    KIND_JOURNAL,
    KIND_PAGE,
    KIND_INDEX,
    KIND_LOST, /* replaces a damaged page whose patches were given up */
    KIND_MOVES,
};

/* Starts every block of metadata but the superblock. */
struct block_header {
    uint64_t checksum; /* checksum_keyed() of the rest of the block */
    uint64_t kind;
    uint64_t place;      /* a page's home address, or a position in the journal or the index log */
    uint64_t checkpoint; /* the number of the checkpoint that wrote a page */
};

/* The volumes that some commits may have changed, in themselves or in what they were cloned from.
 */
struct affected_volumes {
    uint64_t mask;    /* bit `id % 64` for each */
    uint64_t last_id; /* of any volume by then: later ones may be their clones */
};

#define ALL_VOLUMES ((struct affected_volumes){.mask = UINT64_MAX})

/* What a repair has yet to report of the commits that it skipped. */
struct suspect_volumes {
    uint64_t is_pending;
    struct affected_volumes volumes;
};

#define POOL_NAME_BYTES 64

/* Who has the pool open, or last had it. */
struct pool_user {
    char name[POOL_NAME_BYTES]; /* of the pool, in that host's configuration */
    char boot_id[40];           /* this and the next are empty after a clean stop */
    char rescue_path[256];      /* cut short if it is longer */
};

/*
 * It lies within one sector, so a torn write leaves the old one or the new. The first release knows
 * the fields up to `suspects`, and writes zeroes in the rest.
 */
struct checkpoint_record {
    uint64_t number;
    uint64_t journal_tail; /* replay starts at this position */
    uint64_t journal_head; /* and must get at least this far */
    uint64_t segment_count;
    uint64_t run; /* drawn at random each time the pool is opened */
    struct suspect_volumes suspects;
    struct pool_user user;
    uint64_t root_checkpoints[ROOT_COPIES]; /* the last that wrote each */

    /* Random. What is marked with it has not been changed by the first release, or by a repair. */
    uint64_t tenure;
};

/* A commit counts only if all of its blocks are there, and from one run. */
struct journal_block {
    uint64_t run;
    uint64_t commit_start; /* the position of the commit's first block */
    uint64_t commit_bytes;
    uint64_t stream_end; /* patch bytes ever committed, these included */

    /* Of the commit before, in case that is ever damaged. */
    uint64_t previous_start;
    struct affected_volumes previous_volumes;
    uint8_t bytes[PAYLOAD_BYTES - 56];
};

enum patch_kind {
    PATCH_WORDS, /* followed by the words */
    PATCH_ZERO,  /* the page starts afresh, as zeroes */
    PATCH_DROP,  /* the block is no longer a page */
};

/* A patch starts with 64 bits: the page's address, then these. */
#define PATCH_KIND_SHIFT 40
#define PATCH_FIRST_WORD_SHIFT 44
#define PATCH_WORD_COUNT_SHIFT 54
#define PATCH_KIND_MASK 0xfu
#define PATCH_WORD_MASK 0x3ffu

/* A segment's count page has one word for each block: a use in the top bits, and a count. */
enum block_use {
    USE_FREE,      /* in place of the count: 0, or FREED_MARK and the commit that freed it */
    USE_PRIVATE,   /* data that dedup must not share */
    USE_SHAREABLE, /* data whose fingerprint is in the segment's summary */
    USE_PAGE,      /* a map node or a catalog page */
};

#define USE_SHIFT 30
#define COUNT_MAX ((UINT32_C(1) << USE_SHIFT) - 1) /* a count that gets here stays here */
#define FREED_MARK (UINT32_C(1) << 29)

struct fingerprint {
    uint64_t words[4]; /* SHA-256 */
};

/* A page's changes from one copying to the next. Both numbers keep their low 32 bits. */
struct dirty_spell {
    uint32_t position;   /* in the journal, of the first change */
    uint32_t checkpoint; /* a home block from this one or a later one holds them all */
};

/*
 * What a map node or a catalog page has in place of a fingerprint, so that a write of it or of its
 * count is missed if the disk loses it. Each half counts only if it has the right key.
 */
struct witness {
    struct page_history {
        uint32_t key;                 /* from the pool's id */
        struct dirty_spell spells[2]; /* the latest first */
    } history;
    struct count_copy {
        uint32_t key; /* from the checkpoint record's tenure */
        uint32_t references;
    } count;
    uint32_t unused;
};

/* Bits of `address` above ADDRESS_BITS are 0, and kept for compression and encryption. */
struct map_entry {
    uint64_t address;
    union {
        uint64_t checksum;      /* in a leaf: of the data */
        uint64_t mapped_blocks; /* elsewhere: under the node */
    };
};

enum volume_flag {
    VOLUME_NO_DEDUP = 1 << 0,
    VOLUME_READ_ONLY = 1 << 1,
    VOLUME_DELETED = 1 << 2, /* its blocks are still being released */
};

struct volume_record {
    uint64_t id; /* never reused; 0 in a vacant record */
    uint64_t size_bytes;
    struct map_entry root;
    uint32_t depth;
    uint32_t flags;
    uint64_t cache_mark; /* the root's `cache_dirty`, once flushes here have relied on the cache */
    char name[80];
};

struct catalog_page {
    struct volume_record records[CATALOG_RECORDS];
    uint64_t next[2]; /* the next page and its twin */
};

/* Which intents may follow the disk. It counts only while `mark` is the root's `cache_dirty`. */
struct cache_reliance {
    uint64_t mark;
    uint64_t epoch;       /* the cache's run that holds them; 0 if the first release set the mark */
    uint64_t replay_base; /* `changes` before the first of them was applied, or 0 */
    uint64_t replay_sum;  /* of the numbers of those applied since */
};

#define LISTED_DAMAGE 192

struct damaged_block {
    uint64_t address;
    uint64_t checksum; /* that its data should have; 0 for a page */
};

struct damage_record {
    uint64_t tenure; /* the list is right only within it */
    uint64_t listed;
    uint64_t unlisted;     /* at least so many more; a scrub counts them anew */
    uint64_t needs_repair; /* 1 once sound pages have contradicted each other */
    uint64_t
        has_suspects; /* 1 from a salvage until a clean scrub: a map may name another's block */
    uint64_t repaired;
    uint64_t last_scrub;
    struct damaged_block blocks[LISTED_DAMAGE];
};

/* A block that the mover has copied. Maps may name either address. */
struct block_move {
    uint64_t from;
    uint64_t to;
    uint64_t checksum;
};

/* A link of the chain that lists one round's moves. It lies in a free block. */
struct move_page {
    uint64_t round;
    uint64_t next;
    uint64_t count;
    struct block_move moves[PAGE_MOVES];
};

struct recorded_moves {
    uint64_t round;
    uint64_t address;
    uint64_t count; /* 0 while no map is being changed */
};

/* What reading all volumes in order would lose to seeks, as the blocks that it could read instead.
 */
struct disorder {
    uint64_t is_known;
    uint64_t is_unfinished; /* the mover has yet to act on it */
    uint64_t stored_blocks;
    uint64_t waste;
    uint64_t later_breaks; /* that writes have made since this was measured */
};

struct mover_record {
    uint64_t tenure; /* the rest counts only within it */
    struct recorded_moves moves;
    struct disorder disorder;
    uint64_t is_asked_to_defrag;
    uint64_t shrinks_to; /* so many segments, or 0 */
};

/* Every volume depends on the root page and the catalog, so each of these pages has a twin. */
struct root_page {
    uint64_t changes; /* the number of the last change to a volume */
    uint64_t data_blocks;
    uint64_t page_blocks;
    uint64_t opened_segments; /* the metadata of later segments has never been written */
    uint64_t first_catalog_page[2];
    uint64_t last_volume_id;
    uint64_t index_head;
    uint64_t cache_token; /* 0 after a detach */
    uint64_t cache_dirty; /* not 0 while flushed writes may exist on the cache device alone */

    /* The first release keeps the rest as it finds it. */
    struct cache_reliance reliance;
    uint64_t run_start; /* `changes` at the last start */
    struct damage_record damage;
    struct mover_record mover;

    /* Segments that the device may still be discarding, even if tapdisk has been restarted. */
    uint64_t discarding_first;
    uint64_t discarding_count;
};

struct index_record {
    uint64_t key;
    uint64_t address;
};

union payload {
    uint8_t bytes[PAYLOAD_BYTES];
    uint32_t words[PAYLOAD_WORDS]; /* a count page, or a group's used blocks per segment */
    struct fingerprint fingerprints[PAGE_FINGERPRINTS];
    struct witness witnesses[PAGE_FINGERPRINTS];
    struct map_entry entries[NODE_ENTRIES];
    struct catalog_page catalog;
    struct root_page root;
    struct checkpoint_record checkpoint;
    struct journal_block journal;
    struct index_record index[INDEX_RECORDS];
    struct move_page moves;
};

struct metadata_block {
    struct block_header header;
    union payload payload;
};

static_assert(sizeof(struct superblock) == BLOCK_BYTES, "a superblock fills a block");
static_assert(sizeof(struct metadata_block) == BLOCK_BYTES, "metadata fills a block");
static_assert(sizeof(struct block_header) + sizeof(struct checkpoint_record) <= SECTOR_BYTES,
              "a checkpoint record cannot tear");
static_assert(sizeof(struct volume_record) == 128, "a volume record has no padding");
static_assert(sizeof(struct witness) == sizeof(struct fingerprint), "they share a summary");
static_assert(SUMMARY_PAGES * PAGE_FINGERPRINTS == SEGMENT_BLOCKS, "a summary fills its pages");
