/* A volume of a rig that is overwritten at random, and a record of what each block should hold. */
#pragma once

#include "tests/support/pool_blocks.h"

struct aged_volume {
    const char *name;
    uint32_t blocks;
    uint32_t *numbers; /* as in pool_blocks.h */
};

/* These end the process if the pool refuses. The first writes the whole volume in order. */
struct aged_volume aged_volume_new(struct pool_rig *rig, const char *name, uint32_t blocks);
struct aged_volume aged_volume_clone(struct pool_rig *rig, const struct aged_volume *source,
                                     const char *name, bool read_only);

/* Writes the source's blocks to a new volume, from the last MiB to the first. Dedup shares them. */
struct aged_volume aged_volume_copy(struct pool_rig *rig, const struct aged_volume *source,
                                    const char *name);
void aged_volume_free(struct aged_volume *volume);

/* Writes that many new blocks at random places, and flushes. */
void aged_volume_scatter(struct pool_rig *rig, struct aged_volume *volume, uint64_t writes);

/* Reads it in order, a MiB at a time. Returns 0, a read's error, or -EILSEQ for other bytes. */
MUST_CHECK int aged_volume_read(struct pool_rig *rig, const struct aged_volume *volume);

/* Of that read, in bytes a second. It ends the process if the read fails. */
double aged_volume_read_rate(struct pool_rig *rig, const struct aged_volume *volume);

/* These run the loop until the work is done. */
MUST_CHECK int pool_rig_defrag(struct pool_rig *rig);
MUST_CHECK int pool_rig_shrink(struct pool_rig *rig, uint64_t device_bytes);

/* Runs the loop until the pool has had no job for a minute. */
void pool_rig_rest(struct pool_rig *rig);
