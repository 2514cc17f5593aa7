/* What the mover's tests share. */
#pragma once

#include "tests/support/aged_volume.h"
#include "tests/support/pool_damage.h"

#define MIB_BLOCKS 256

/* On the modelled hard disk. */
static inline struct pool_rig *disk_pool(uint64_t bytes, enum defrag_mode defrag)
{
    capture_log();
    return pool_rig_new(&(struct pool_plan){.disk_bytes = bytes,
                                            .disk_timing = &disk_timing,
                                            .settings = {.memory = 64 * MIB, .defrag = defrag}});
}

static inline struct aged_volume scattered_volume(struct pool_rig *rig, const char *name,
                                                  uint32_t mibs)
{
    struct aged_volume volume = aged_volume_new(rig, name, mibs * MIB_BLOCKS);
    aged_volume_scatter(rig, &volume, volume.blocks);
    return volume;
}

static inline void assert_intact(struct pool_rig *rig, struct aged_volume *volume)
{
    assert_ok(aged_volume_read(rig, volume));
    aged_volume_free(volume);
}

/* The first read fetches the map, whose few seeks would weigh too much in so small a volume. */
static inline bool reads_like_new(struct pool_rig *rig, const struct aged_volume *volume)
{
    assert_ok(aged_volume_read(rig, volume));
    return aged_volume_read_rate(rig, volume) > 0.75 * (double)disk_timing.bytes_per_second;
}

static inline uint64_t moved_blocks(const struct pool_rig *rig)
{
    return pool_rig_status(rig).moved_bytes / BLOCK_BYTES;
}

static inline void run_until_moved(struct pool_rig *rig, uint64_t blocks)
{
    while (moved_blocks(rig) < blocks)
        loop_turn(rig->loop);
}
