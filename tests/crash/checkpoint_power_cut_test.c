/*
 * Crashes a pool whose pages outnumber its memory, so that checkpoints complete deltas and bridge
 * gaps among leaves that come and go. CRASH_SEED picks the first seed and CRASH_CUTS the number of
 * crashes.
 */
#include "tests/support/sparse_leaves.h"

#include <inttypes.h>
#include <stdio.h>

#define DEFAULT_CUTS 120
#define CUTS_PER_SEED 20
#define LEAVES 500
#define MOST_UNFLUSHED 200

struct outcome_counts {
    uint64_t cuts;
    uint64_t with_deltas;
    uint64_t in_bridging_batches;
    uint64_t with_uncommitted_changes; /* while pages went home */
};

struct trial {
    struct outcome_counts *tally;
    struct sparse_leaves leaves;
    struct random random;
    uint64_t requests_left;
    bool is_kill;
    struct wreck wreck;

    uint32_t durable[LEAVES];
    struct {
        uint32_t leaf;
        uint32_t number;
    } unflushed[MOST_UNFLUSHED];
    size_t unflushed_count;
};

/* Most requests are guests' data, so those of checkpoints count for more. */
static void count_down(void *context, const struct request *request)
{
    struct trial *trial = context;
    const struct txn *txn = txn_of(&trial->leaves);
    const struct checkpoint_batch *batch = &txn->checkpointer.batch;
    if (request->kind == REQUEST_READ || trial->wreck.disk)
        return;
    trial->requests_left -= min_u64(trial->requests_left, batch->blocks ? 16 : 1);
    if (trial->requests_left > 0)
        return;
    trial->wreck = pool_rig_wreck(trial->leaves.rig, trial->is_kill ? CRASH_KILL : CRASH_POWER_CUT);
    trial->tally->cuts++;
    trial->tally->with_deltas += txn->pager.deltas.bytes > 0;
    trial->tally->in_bridging_batches += batch->blocks && batch->cleaned < batch->count;
    trial->tally->with_uncommitted_changes += txn->checkpointer.state == CHECKPOINT_WRITING_HOME &&
                                              txn->journal.appended > txn->journal.cut_bytes;
}

static void note_durable(struct trial *trial)
{
    memcpy(trial->durable, trial->leaves.numbers, sizeof(trial->durable));
    trial->unflushed_count = 0;
}

static void change_a_leaf(struct trial *trial)
{
    struct sparse_leaves *leaves = &trial->leaves;
    uint32_t leaf = (uint32_t)random_below(&trial->random, LEAVES);
    if (random_chance(&trial->random, 4)) {
        struct stage *volume = pool_rig_volume(leaves->rig, "a");
        assert_ok(discard_blocks(volume, (uint64_t)leaf * NODE_ENTRIES, NODE_ENTRIES));
        stage_close(volume);
        leaves->numbers[leaf] = 0;
    } else {
        write_leaf(leaves, leaf);
    }
    trial->unflushed[trial->unflushed_count].leaf = leaf;
    trial->unflushed[trial->unflushed_count++].number = leaves->numbers[leaf];

    bool commits = trial->unflushed_count == MOST_UNFLUSHED || random_chance(&trial->random, 5);
    if (commits)
        commit(leaves);
    if ((commits || trial->is_kill) && !trial->wreck.disk)
        note_durable(trial);
}

static void verify_leaf(struct trial *trial, uint32_t leaf)
{
    trial->leaves.numbers[leaf] = trial->durable[leaf];
    int result = read_leaf(&trial->leaves, leaf);
    for (size_t i = 0; result == -EILSEQ && i < trial->unflushed_count; i++) {
        if (trial->unflushed[i].leaf != leaf)
            continue;
        trial->leaves.numbers[leaf] = trial->unflushed[i].number;
        result = read_leaf(&trial->leaves, leaf);
    }
    assert_ok(result);
}

static void crash_and_verify(struct trial *trial)
{
    struct pool_rig *rig = trial->leaves.rig;
    note_durable(trial);
    set_seek_bytes(&trial->leaves, 16 * KIB << random_below(&trial->random, 7));
    trial->is_kill = random_chance(&trial->random, 20);
    trial->requests_left = 1 + random_below(&trial->random, 1500);
    trial->wreck = (struct wreck){0};
    rig->disk.device->context = trial;
    rig->disk.device->observe = count_down;
    rig->disk.device->max_delay = MICROSECOND << random_below(&trial->random, 14);
    while (!trial->wreck.disk)
        change_a_leaf(trial);
    rig->disk.device->observe = NULL;

    pool_rig_restore(rig, trial->wreck);
    if (random_chance(&trial->random, 15))
        assert_ok(pool_rig_check(rig));
    assert_ok(pool_rig_open(rig));
    for (uint32_t leaf = 0; leaf < LEAVES; leaf++)
        verify_leaf(trial, leaf);
    assert_int_equal(pool_rig_status(rig).checksum_errors, 0);
}

/* The pool is so small that the blocks of freed leaves soon hold data. */
TEST(checkpoints_of_deltas_and_of_clean_pages_lose_nothing_in_a_crash)
{
    struct outcome_counts tally = {0};
    uint64_t cuts = seeded_setting("CRASH_CUTS", DEFAULT_CUTS);
    for (uint64_t seed = seeded_setting("CRASH_SEED", 1); tally.cuts < cuts; seed++) {
        struct trial trial = {.tally = &tally, .random.state = ~seed};
        struct pool_plan plan = {
            .seed = seed,
            .disk_bytes = seed % 2 ? 16 * MIB : 32 * MIB,
            .ssd_bytes = seed % 3 ? 0 : 16 * MIB,
            .settings = {.memory = MIB + 512 * KIB, .cache.chunk_bytes = 128 * KIB},
        };
        trial.leaves = sparse_leaves_on(plan, LEAVES);
        for (int i = 0; i < CUTS_PER_SEED; i++)
            crash_and_verify(&trial);
        sparse_leaves_verify_and_free(&trial.leaves);
    }
    printf("# %" PRIu64 " crashes: %" PRIu64 " with deltas, %" PRIu64
           " in batches with clean pages, %" PRIu64 " with changes that no commit had\n",
           tally.cuts, tally.with_deltas, tally.in_bridging_batches,
           tally.with_uncommitted_changes);
    if (cuts >= DEFAULT_CUTS)
        assert_true(tally.with_deltas && tally.in_bridging_batches &&
                    tally.with_uncommitted_changes);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(checkpoints_of_deltas_and_of_clean_pages_lose_nothing_in_a_crash),
    };
    return RUN_TESTS(tests);
}
