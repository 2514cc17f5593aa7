#include "tapdisk/store/io/superblock.h"

#include "common/memory.h"
#include "common/units.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

bool superblock_has_magic(const void *first_block)
{
    return memcmp(first_block, POOL_MAGIC, sizeof(POOL_MAGIC)) == 0;
}

static uint64_t superblock_checksum(const struct superblock *superblock)
{
    size_t skipped = offsetof(struct superblock, version);
    return checksum_plain((const uint8_t *)superblock + skipped, sizeof(*superblock) - skipped);
}

static int read_superblock(struct backing *backing, uint64_t address, struct error *error)
{
    const char *device = backing->device.name;
    if (backing->device.stage->size / BLOCK_BYTES <= address)
        return FAIL(error, -ENODATA, "%s is too short to hold a pool", device);
    AUTO_FREE struct superblock *found = allocate_io_buffer(BLOCK_BYTES);
    int result = backing_run(backing, REQUEST_READ, address, 1, found, error);
    if (result < 0)
        return result;
    if (!superblock_has_magic(found))
        return FAIL(error, -ENODATA, "%s holds no pool; \"tap-ctl pool format\" makes one", device);
    if (found->checksum != superblock_checksum(found))
        return FAIL(error, -EBADMSG, "the superblock of %s is damaged", device);
    backing->superblock = *found;
    return 0;
}

/* Whatever wiped the first copy may have done more, so only a repair falls back to the spare. */
static int read_either_superblock(struct backing *backing, struct error *error)
{
    int result = read_superblock(backing, SUPERBLOCK_ADDRESS, error);
    struct error ignored;
    if (result == 0 || read_superblock(backing, SPARE_SUPERBLOCK_ADDRESS, &ignored) < 0)
        return result;
    if (backing_may_repair(backing))
        return 0;
    return FAIL(error, -EBADMSG,
                "the superblock of %s is damaged; \"tap-ctl pool check --repair\" restores it from "
                "its spare",
                backing->device.name);
}

static int check_superblock(struct backing *backing, struct error *error)
{
    const struct superblock *superblock = &backing->superblock;
    const char *device = backing->device.name;
    if (superblock->version != POOL_VERSION)
        return FAIL(error, -EPROTONOSUPPORT,
                    "%s has format version %" PRIu64 ", and this release reads version %d; install "
                    "a newer tapstack",
                    device, superblock->version, POOL_VERSION);
    if (superblock->required_features & ~POOL_KNOWN_FEATURES)
        return FAIL(error, -EPROTONOSUPPORT,
                    "%s uses features (%#" PRIx64 ") that this release lacks; install a newer "
                    "tapstack",
                    device, superblock->required_features & ~POOL_KNOWN_FEATURES);
    if (!layout_init(&backing->layout, superblock))
        return FAIL(error, -EBADMSG, "the superblock of %s gives impossible sizes", device);
    return 0;
}

static int read_checkpoint(struct backing *backing, struct error *error)
{
    static const uint64_t addresses[] = {CHECKPOINT_ADDRESS, SPARE_CHECKPOINT_ADDRESS};
    AUTO_FREE struct metadata_block *block = allocate_io_buffer(BLOCK_BYTES);
    for (size_t i = 0; i < ARRAY_SIZE(addresses); i++) {
        if (backing_run(backing, REQUEST_READ, addresses[i], 1, block, error) == 0 &&
            block_is_sound(&backing->superblock.secret, block, KIND_CHECKPOINT) &&
            block->payload.checkpoint.number > backing->record.number)
            backing->record = block->payload.checkpoint;
    }
    struct pool_user *user = &backing->record.user;
    user->name[sizeof(user->name) - 1] = '\0';
    user->boot_id[sizeof(user->boot_id) - 1] = '\0';
    user->rescue_path[sizeof(user->rescue_path) - 1] = '\0';
    backing->found_tenure = backing->record.tenure;
    backing->found_run = backing->record.run;
    backing->found_number = backing->record.number;
    backing->layout.segment_count = backing->record.segment_count;
    if (backing->layout.segment_count == 0 ||
        backing->layout.segment_count > layout_segments_within(&backing->layout, UINT64_MAX))
        return FAIL(error, -EBADMSG, "both checkpoint records of %s are damaged",
                    backing->device.name);
    return 0;
}

static int refuse_truncated(const struct backing *backing, uint64_t needed, struct error *error)
{
    uint64_t size = backing->device.stage->size;
    if (size >= needed)
        return 0;
    return FAIL(error, -ENOSPC,
                "%s is truncated: it has %" PRIu64 " bytes, and the pool needs at least %" PRIu64
                " (%s); restore its size",
                backing->device.name, size, needed, format_size(needed).text);
}

int superblock_load(struct backing *backing, struct error *error)
{
    int result = read_either_superblock(backing, error);
    if (result == 0)
        result = check_superblock(backing, error);
    if (result == 0)
        result = refuse_truncated(backing, backing->layout.root_address * BLOCK_BYTES, error);
    if (result == 0)
        result = read_checkpoint(backing, error);
    if (result == 0)
        result = refuse_truncated(backing, layout_device_bytes(&backing->layout), error);
    return result;
}

bool superblock_copies_are_sound(struct backing *backing)
{
    struct superblock loaded = backing->superblock;
    struct error ignored;
    bool sound = read_superblock(backing, SPARE_SUPERBLOCK_ADDRESS, &ignored) == 0 &&
                 backing->superblock.checksum == loaded.checksum &&
                 read_superblock(backing, SUPERBLOCK_ADDRESS, &ignored) == 0;
    backing->superblock = loaded;
    return sound;
}

static int store_twice(struct backing *backing, void *block, uint64_t first, uint64_t second,
                       struct error *error)
{
    int result = backing_run(backing, REQUEST_WRITE, first, 1, block, error);
    if (result == 0)
        result = backing_run(backing, REQUEST_WRITE, second, 1, block, error);
    if (result == 0)
        result = backing_run(backing, REQUEST_FLUSH, 0, 0, NULL, error);
    return result;
}

int superblock_store(struct backing *backing, struct error *error)
{
    AUTO_FREE struct superblock *block = allocate_io_buffer(BLOCK_BYTES);
    *block = backing->superblock;
    block->checksum = superblock_checksum(block);
    return store_twice(backing, block, SPARE_SUPERBLOCK_ADDRESS, SUPERBLOCK_ADDRESS, error);
}

void checkpoint_encode(const struct backing *backing, const struct checkpoint_record *checkpoint,
                       struct metadata_block *block)
{
    memset(block, 0, sizeof(*block));
    block->payload.checkpoint = *checkpoint;
    block_seal(&backing->superblock.secret, block, KIND_CHECKPOINT, 0);
}

int checkpoint_store(struct backing *backing, struct error *error)
{
    AUTO_FREE struct metadata_block *block = allocate_io_buffer(BLOCK_BYTES);
    checkpoint_encode(backing, &backing->record, block);
    return store_twice(backing, block, CHECKPOINT_ADDRESS, SPARE_CHECKPOINT_ADDRESS, error);
}
