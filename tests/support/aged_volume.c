#include "tests/support/aged_volume.h"

#include "common/memory.h"
#include "tests/support/captured_log.h"
#include "tests/support/sector_model.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MIB_BLOCKS 256

static void require(int result, const char *name)
{
    if (result < 0) {
        printf("%s# %s: %s\n", captured_log(), name, strerror(-result));
        exit(EXIT_FAILURE);
    }
}

/* No two calls in a process give the same numbers. */
static uint32_t new_numbers(uint32_t count)
{
    static uint32_t next = 1 << 20;
    next += count;
    return next - count;
}

static struct aged_volume describe(const char *name, uint32_t blocks, const uint32_t *numbers)
{
    struct aged_volume volume = {name, blocks, allocate_zeroed(blocks, sizeof(uint32_t))};
    if (numbers)
        memcpy(volume.numbers, numbers, blocks * sizeof(uint32_t));
    return volume;
}

static uint64_t fill_mib(const struct aged_volume *volume, uint64_t first, uint8_t *data)
{
    uint64_t bytes = min_u64(volume->blocks - first, MIB_BLOCKS) * BLOCK_BYTES;
    for (uint64_t offset = 0; offset < bytes; offset += SECTOR_BYTES)
        sector_fill(data + offset, volume->numbers[first + offset / BLOCK_BYTES]);
    return bytes;
}

static void create_and_write(struct pool_rig *rig, const struct aged_volume *volume, bool backwards)
{
    require(pool_rig_create(rig, volume->name, (uint64_t)volume->blocks * BLOCK_BYTES),
            volume->name);
    struct stage *stage = pool_rig_volume(rig, volume->name);
    AUTO_FREE uint8_t *data = allocate_io_buffer(MIB);
    uint64_t count = divide_up(volume->blocks, MIB_BLOCKS);
    for (uint64_t i = 0; i < count; i++) {
        uint64_t mib = backwards ? count - 1 - i : i;
        uint64_t bytes = fill_mib(volume, mib * MIB_BLOCKS, data);
        require(stage_run(stage, REQUEST_WRITE, mib * MIB, bytes, data), volume->name);
    }
    require(flush_blocks(stage), volume->name);
    stage_close(stage);
}

struct aged_volume aged_volume_new(struct pool_rig *rig, const char *name, uint32_t blocks)
{
    struct aged_volume volume = describe(name, blocks, NULL);
    for (uint32_t i = 0; i < blocks; i++)
        volume.numbers[i] = new_numbers(1);
    create_and_write(rig, &volume, false);
    return volume;
}

struct aged_volume aged_volume_clone(struct pool_rig *rig, const struct aged_volume *source,
                                     const char *name, bool read_only)
{
    struct awaited_call awaited = awaited_call();
    pool_clone_volume(rig->pool, source->name, name, read_only, &awaited.call);
    require(pool_rig_await(rig, &awaited), name);
    return describe(name, source->blocks, source->numbers);
}

struct aged_volume aged_volume_copy(struct pool_rig *rig, const struct aged_volume *source,
                                    const char *name)
{
    struct aged_volume volume = describe(name, source->blocks, source->numbers);
    create_and_write(rig, &volume, true);
    return volume;
}

void aged_volume_free(struct aged_volume *volume)
{
    free(volume->numbers);
}

void aged_volume_scatter(struct pool_rig *rig, struct aged_volume *volume, uint64_t writes)
{
    struct stage *stage = pool_rig_volume(rig, volume->name);
    for (uint64_t i = 0; i < writes; i++) {
        uint64_t block = random_below(&rig->random, volume->blocks);
        volume->numbers[block] = new_numbers(1);
        require(write_blocks(stage, block, 1, volume->numbers[block]), volume->name);
    }
    require(flush_blocks(stage), volume->name);
    stage_close(stage);
}

int aged_volume_read(struct pool_rig *rig, const struct aged_volume *volume)
{
    struct stage *stage = pool_rig_volume(rig, volume->name);
    AUTO_FREE uint8_t *data = allocate_io_buffer(MIB);
    AUTO_FREE uint8_t *expected = allocate_io_buffer(MIB);
    int result = 0;
    for (uint64_t first = 0; result == 0 && first < volume->blocks; first += MIB_BLOCKS) {
        uint64_t bytes = fill_mib(volume, first, expected);
        result = stage_run(stage, REQUEST_READ, first * BLOCK_BYTES, bytes, data);
        if (result == 0 && memcmp(data, expected, bytes) != 0)
            result = -EILSEQ;
    }
    stage_close(stage);
    return result;
}

double aged_volume_read_rate(struct pool_rig *rig, const struct aged_volume *volume)
{
    uint64_t start = loop_now(rig->loop);
    require(aged_volume_read(rig, volume), volume->name);
    return (double)volume->blocks * BLOCK_BYTES * SECOND / (double)(loop_now(rig->loop) - start);
}

int pool_rig_defrag(struct pool_rig *rig)
{
    struct awaited_call awaited = awaited_call();
    pool_defrag(rig->pool, &awaited.call);
    return pool_rig_await(rig, &awaited);
}

int pool_rig_shrink(struct pool_rig *rig, uint64_t device_bytes)
{
    struct awaited_call awaited = awaited_call();
    pool_shrink(rig->pool, device_bytes, &awaited.call);
    return pool_rig_await(rig, &awaited);
}

void pool_rig_rest(struct pool_rig *rig)
{
    for (int quiet_seconds = 0; quiet_seconds < 60; quiet_seconds++) {
        loop_run_for(rig->loop, SECOND);
        if (pool_rig_status(rig).job_count > 0)
            quiet_seconds = 0;
    }
}
