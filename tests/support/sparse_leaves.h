/* A volume "a" with one block in each of many leaves: much metadata for little data. */
#pragma once

#include "tapdisk/store/txn/txn_state.h"
#include "tests/support/pool_damage.h"

struct sparse_leaves {
    struct pool_rig *rig;
    uint32_t count;
    uint32_t *numbers; /* of the first block of each; 0 once it is discarded */
    uint32_t last_number;
};

static inline struct txn *txn_of(const struct sparse_leaves *leaves)
{
    return leaves->rig->pool->txn;
}

static inline void write_leaf(struct sparse_leaves *leaves, uint32_t leaf)
{
    leaves->numbers[leaf] = ++leaves->last_number;
    assert_ok(write_to(leaves->rig, "a", (uint64_t)leaf * NODE_ENTRIES, 1, leaves->numbers[leaf]));
}

static inline int read_leaf(struct sparse_leaves *leaves, uint32_t leaf)
{
    return read_from(leaves->rig, "a", (uint64_t)leaf * NODE_ENTRIES, 1, leaves->numbers[leaf]);
}

static inline void discard_leaf(struct sparse_leaves *leaves, uint32_t leaf)
{
    struct stage *volume = pool_rig_volume(leaves->rig, "a");
    assert_ok(discard_blocks(volume, (uint64_t)leaf * NODE_ENTRIES, NODE_ENTRIES));
    assert_ok(flush_blocks(volume));
    stage_close(volume);
    leaves->numbers[leaf] = 0;
}

static inline uint64_t address_of_leaf(struct sparse_leaves *leaves, uint32_t leaf)
{
    return leaf_address(leaves->rig, "a", (uint64_t)leaf * NODE_ENTRIES);
}

/* Leaves the freed block as a job would that had moved the leaf: sound, and not outdated. */
static inline uint64_t free_leaf(struct sparse_leaves *leaves, uint32_t leaf)
{
    struct metadata_block block;
    uint64_t address = leaf_address(leaves->rig, "a", (uint64_t)leaf * NODE_ENTRIES);
    discard_leaf(leaves, leaf);
    read_page(leaves->rig, address, &block);
    block.header.checkpoint += 1000;
    forge_block(leaves->rig, address, &block);
    return address;
}

static inline void commit(struct sparse_leaves *leaves)
{
    assert_ok(journal_commit_now(txn_of(leaves), &leaves->rig->error));
}

static inline void drain(struct sparse_leaves *leaves)
{
    assert_ok(checkpoint_drain(txn_of(leaves), &leaves->rig->error));
}

/* As a survey would. */
static inline void set_seek_bytes(struct sparse_leaves *leaves, uint64_t bytes)
{
    const uint64_t time_per_byte = 8;
    scheduler_note_survey(
        leaves->rig->setup.backing.scheduler,
        (struct timed_burst){1, BLOCK_BYTES, (bytes + BLOCK_BYTES) * time_per_byte},
        (struct timed_burst){1, MIB, (bytes + MIB) * time_per_byte});
}

/* Every page is at home. */
static inline struct sparse_leaves sparse_leaves_on(struct pool_plan plan, uint32_t count)
{
    capture_log();
    struct sparse_leaves leaves = {.rig = pool_rig_new(&plan),
                                   .count = count,
                                   .numbers = test_calloc(count, sizeof(uint32_t))};
    assert_ok(pool_rig_create(leaves.rig, "a", (uint64_t)count * NODE_ENTRIES * BLOCK_BYTES));
    for (uint32_t i = 0; i < count; i++)
        write_leaf(&leaves, i);
    drain(&leaves);
    return leaves;
}

/* The same on a hard disk, without background jobs. */
static inline struct sparse_leaves sparse_leaves_new(uint32_t count, uint64_t disk_bytes,
                                                     uint64_t memory)
{
    struct pool_plan plan = {
        .disk_bytes = disk_bytes,
        .settings = {.memory = memory,
                     .chunking = CHUNKING_OFF,
                     .defrag = DEFRAG_OFF,
                     .discard = DISCARD_OFF},
        .disk_timing = &disk_timing,
    };
    return sparse_leaves_on(plan, count);
}

static inline void sparse_leaves_free(struct sparse_leaves *leaves)
{
    pool_rig_free(leaves->rig);
    test_free(leaves->numbers);
}

static inline void sparse_leaves_verify_and_free(struct sparse_leaves *leaves)
{
    for (uint32_t i = 0; i < leaves->count; i++)
        assert_ok(read_leaf(leaves, i));
    assert_ok(pool_rig_close(leaves->rig));
    assert_ok(pool_rig_check(leaves->rig));
    sparse_leaves_free(leaves);
}

static inline void cut_power_and_open(struct sparse_leaves *leaves)
{
    pool_rig_crash(leaves->rig, CRASH_POWER_CUT);
    assert_ok(pool_rig_open(leaves->rig));
}

static inline void fetch_now(struct sparse_leaves *leaves, struct page_fetch *fetch)
{
    pager_fetch(txn_of(leaves), fetch);
    while (fetch->progress)
        loop_turn(leaves->rig->loop);
}

static inline void ignore_fetched(struct page_fetch *fetch)
{
    (void)fetch;
}
