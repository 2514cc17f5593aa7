/* A cache device's records and copies of metadata, under a pool that crashed or that stopped. */
#include "common/memory.h"
#include "tapdisk/cache/format.h"
#include "tapdisk/store/format/seal.h"
#include "tests/fuzz/specimen.h"
#include "tests/support/pool_unit.h"

#define SSD_BYTES MIB

/* Bits of an input's first byte. */
#define ACCEPTS_LOSS 1
#define HAS_STOPPED 2

/* They share one rig. */
static struct specimen crashed;
static struct specimen stopped;

static void seal_intents(struct sim_medium *medium, uint64_t address,
                         struct append_descriptor *descriptor, size_t bytes)
{
    uint64_t offset = (address + 1) * BLOCK_BYTES;
    for (struct intent_entry *entry = descriptor->entries;
         (char *)(entry + 1) <= (char *)descriptor + bytes; entry++) {
        uint64_t length = (uint64_t)le32toh(entry->count) * BLOCK_BYTES;
        if (offset + length > SSD_BYTES)
            return;
        AUTO_FREE void *data = allocate_io_buffer(length);
        sim_medium_read(medium, offset, length, data);
        entry->checksum = htole64(checksum_keyed(&crashed.secret, data, length));
        offset += length;
    }
}

static uint64_t record_checksum(const struct record_header *header)
{
    size_t bytes = clamp_u64(le32toh(header->bytes), sizeof(*header), BLOCK_BYTES);
    return checksum_keyed(&crashed.secret, header->pool_id, bytes - sizeof(header->checksum));
}

static void seal(const struct specimen *specimen, struct sim_medium *medium, uint64_t address,
                 void *block)
{
    (void)specimen;
    struct cache_superblock *superblock = block;
    struct record_header *header = block;
    if (address == 0) {
        superblock->checksum =
            htole64(checksum_plain(superblock, offsetof(struct cache_superblock, checksum)));
        return;
    }
    if (le32toh(header->kind) == RECORD_DESCRIPTOR)
        seal_intents(medium, address, block, min_u64(le32toh(header->bytes), BLOCK_BYTES));
    header->checksum = htole64(record_checksum(header));
}

void fuzz_one(const uint8_t *data, size_t size)
{
    struct input input = {data, size};
    uint64_t choices = input_take(&input, 1);
    struct specimen *pool = choices & HAS_STOPPED ? &stopped : &crashed;
    specimen_restore(pool, false);
    pool->rig->setup.accept_cache_loss = choices & ACCEPTS_LOSS;
    edit_blocks(pool, &input, pool->rig->ssd.medium, seal);
    specimen_use(pool);

    /* No cache can make the disk inconsistent. */
    assert_ok(pool_rig_check(pool->rig));
}

struct survey {
    unsigned kinds; /* a bit for each kind of record */
    size_t pages;
    size_t last_descriptor;
    size_t last_list;
};

static struct survey add_blocks(struct specimen *pool)
{
    struct survey survey = {0};
    AUTO_FREE struct record_header *header = allocate_io_buffer(BLOCK_BYTES);
    specimen_add_block(pool, 0);
    for (uint64_t address = 1; address < SSD_BYTES / BLOCK_BYTES; address++) {
        sim_medium_read(pool->wreck.ssd, address * BLOCK_BYTES, BLOCK_BYTES, header);
        uint32_t kind = le32toh(header->kind);
        if (block_is_sound(&pool->secret, (const void *)header, KIND_PAGE)) {
            survey.pages++;
        } else if (le64toh(header->checksum) == record_checksum(header)) {
            survey.kinds |= 1U << kind;
            if (kind == RECORD_DESCRIPTOR)
                survey.last_descriptor = pool->count;
            if (kind == RECORD_MAJOR_LIST)
                survey.last_list = pool->count;
        } else {
            continue;
        }
        specimen_add_block(pool, address);
    }
    return survey;
}

static void add_crashed_seeds(seed_sink *add_seed)
{
    struct survey survey = add_blocks(&crashed);
    unsigned needed =
        1 << RECORD_SUMMARY | 1 << RECORD_START | 1 << RECORD_DESCRIPTOR | 1 << RECORD_STAMP;
    assert_int_equal(survey.kinds & needed, needed);
    add_edit_seeds(&crashed, &(uint8_t){0}, 1, add_seed);

    /* Among them is an intent of no blocks. */
    add_zeroing_seeds(&(struct seed){.size = 1}, survey.last_descriptor,
                      sizeof(struct append_descriptor) + sizeof(struct intent_entry), add_seed);
}

static void add_stopped_seeds(seed_sink *add_seed)
{
    struct survey survey = add_blocks(&stopped);
    assert_true(survey.pages > 0 && survey.last_list > 0);
    struct seed head = {0};
    seed_put(&head, 1, HAS_STOPPED);
    add_edit_seeds(&stopped, head.bytes, head.size, add_seed);
    add_zeroing_seeds(&head, survey.last_list,
                      sizeof(struct record_header) + 2 * sizeof(cache_le64), add_seed);

    specimen_restore(&stopped, false);
    assert_ok(pool_rig_open(stopped.rig));
    assert_ok(read_from(stopped.rig, "a", 1000, 2, 200));
    assert_true(pool_rig_status(stopped.rig).cache.metadata_hit_pages > 0);
}

void fuzz_start(seed_sink *add_seed)
{
    specimen_make(&crashed, &(struct pool_plan){
                                .disk_bytes = 16 * MIB,
                                .ssd_bytes = SSD_BYTES,
                                .settings = {.memory = 4 * MIB, .cache.chunk_bytes = 64 * KIB},
                            });
    assert_ok(pool_rig_close(crashed.rig));
    stopped = crashed;
    stopped.wreck = pool_rig_wreck(stopped.rig, CRASH_KILL);
    add_crashed_seeds(add_seed);
    add_stopped_seeds(add_seed);
}
