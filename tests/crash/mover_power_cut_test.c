/*
 * Crashes amid defrags and shrinks of a pool whose volumes share most of their blocks. No byte may
 * change, and once the mover has finished, each block must be stored once again.
 */
#include "tests/support/aged_volume.h"
#include "tests/support/pool_unit.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define DEFAULT_CRASHES 300
#define DISK_BYTES (48 * MIB)
#define VOLUME_BLOCKS 1100

struct trial {
    struct pool_rig *rig;
    struct random random;
    struct aged_volume volumes[4];
    uint64_t requests_left; /* until the crash; 0 if none is coming */
    struct wreck wreck;
    bool has_crashed;

    /* Flushes are told apart by who waits for them. Those seen before the mover runs are kept. */
    void (*usual_flushes[16])(struct request *request);
    size_t usual_count;
    bool drops_movers_flushes;

    uint64_t crashes;
    uint64_t crashes_while_unshared;
};

static void count_down(void *context, const struct request *request)
{
    struct trial *trial = context;
    if (request->kind == REQUEST_READ || !trial->requests_left || --trial->requests_left > 0)
        return;
    trial->wreck = pool_rig_wreck(trial->rig,
                                  random_chance(&trial->random, 25) ? CRASH_KILL : CRASH_POWER_CUT);
    trial->has_crashed = true;
}

static bool is_usual(const struct trial *trial, const struct request *flush)
{
    for (size_t i = 0; i < trial->usual_count; i++)
        if (trial->usual_flushes[i] == flush->done)
            return true;
    return false;
}

static bool learn_flush(void *context, const struct request *flush)
{
    struct trial *trial = context;
    if (!is_usual(trial, flush))
        trial->usual_flushes[trial->usual_count++] = flush->done;
    return false;
}

static bool drop_flush(void *context, const struct request *flush)
{
    const struct trial *trial = context;
    return trial->drops_movers_flushes && !is_usual(trial, flush);
}

static void watch_disk(struct trial *trial, bool (*on_flush)(void *, const struct request *))
{
    struct sim_device *device = trial->rig->disk.device;
    device->context = trial;
    device->observe = count_down;
    device->ignores_flush = on_flush;
    trial->rig->setup.discard_tick = MICROSECOND << random_below(&trial->random, 10);
}

/* The volumes lie behind one that is then deleted, so that a shrink has to move them. */
static void stock_pool(struct trial *trial, uint64_t seed)
{
    struct aged_volume *volumes = trial->volumes;
    uint64_t memory = random_chance(&trial->random, 50) ? 256 * KIB : 4 * MIB;
    struct pool_rig *rig = trial->rig = pool_rig_new(&(struct pool_plan){
        .disk_bytes = DISK_BYTES, .seed = seed, .settings = {memory, .defrag = DEFRAG_OFF}});
    watch_disk(trial, learn_flush);
    struct aged_volume front = aged_volume_new(rig, "front", 16 * MIB / BLOCK_BYTES);
    aged_volume_free(&front);
    volumes[0] = aged_volume_new(rig, "a", VOLUME_BLOCKS);
    aged_volume_scatter(rig, &volumes[0], VOLUME_BLOCKS);
    volumes[1] = aged_volume_copy(rig, &volumes[0], "copy");
    volumes[2] = aged_volume_clone(rig, &volumes[0], "snapshot", true);
    aged_volume_scatter(rig, &volumes[0], 3);
    volumes[3] = aged_volume_clone(rig, &volumes[0], "clone", false);
    aged_volume_scatter(rig, &volumes[3], 50);
    assert_ok(pool_rig_delete(rig, "front"));
    restart(rig);
    watch_disk(trial, drop_flush);
}

static bool is_intact(struct trial *trial)
{
    for (size_t i = 0; i < ARRAY_SIZE(trial->volumes); i++)
        if (aged_volume_read(trial->rig, &trial->volumes[i]) < 0)
            return false;
    return true;
}

/* Returns false if the work ended before the crash. */
static bool work_until_crash(struct trial *trial, bool shrinks)
{
    struct pool_rig *rig = trial->rig;
    trial->has_crashed = false;
    trial->requests_left = 1 + random_below(&trial->random, 4U << random_below(&trial->random, 9));
    assert_ok(shrinks ? pool_rig_shrink(rig, DISK_BYTES / 2) : pool_rig_defrag(rig));
    trial->requests_left = 0;
    if (trial->has_crashed) {
        pool_rig_restore(rig, trial->wreck);
        watch_disk(trial, drop_flush);
        assert_ok(pool_rig_open(rig));
        trial->crashes++;
    }
    return trial->has_crashed;
}

/* Returns whether every byte stayed right. */
static bool run_seed(struct trial *trial, uint64_t seed)
{
    trial->random.state = ~seed;
    capture_log();
    stock_pool(trial, seed);
    uint64_t stored = used_blocks(trial->rig);
    bool is_right = true;
    for (int shrinks = 0; shrinks < 2; shrinks++) {
        while (is_right && work_until_crash(trial, (uint64_t)shrinks == seed % 2)) {
            trial->crashes_while_unshared += used_blocks(trial->rig) > stored;
            is_right = is_intact(trial);
        }
    }
    if (is_right) {
        assert_int_equal(used_blocks(trial->rig), stored);
        assert_true(pool_rig_status(trial->rig).device_bytes <= DISK_BYTES / 2);
        is_right = is_intact(trial);
        check_and_free(trial->rig);
    } else {
        pool_rig_free(trial->rig);
    }
    for (size_t i = 0; i < ARRAY_SIZE(trial->volumes); i++)
        aged_volume_free(&trial->volumes[i]);
    return is_right;
}

TEST(a_crash_amid_moves_costs_neither_data_nor_sharing)
{
    struct trial trial = {0};
    uint64_t crashes = seeded_setting("MOVER_CRASHES", DEFAULT_CRASHES);
    for (uint64_t seed = seeded_setting("CRASH_SEED", 1); trial.crashes < crashes; seed++)
        if (!run_seed(&trial, seed))
            fail_msg("%s# seed %" PRIu64 ": a volume has changed", captured_log(), seed);
    printf("# %" PRIu64 " crashes, %" PRIu64 " while maps named both copies of a block\n",
           trial.crashes, trial.crashes_while_unshared);
    if (crashes >= DEFAULT_CRASHES)
        assert_true(trial.crashes_while_unshared > 0);
}

TEST(without_the_movers_flushes_data_is_lost)
{
    struct trial trial = {.drops_movers_flushes = true};
    uint64_t seed = 1;
    while (run_seed(&trial, seed))
        assert_in_range(++seed, 0, 2000);
    printf("# at seed %" PRIu64 "\n", seed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_crash_amid_moves_costs_neither_data_nor_sharing),
        cmocka_unit_test(without_the_movers_flushes_data_is_lost),
    };
    return RUN_TESTS(tests);
}
