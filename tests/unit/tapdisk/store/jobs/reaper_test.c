/* How fast, and with how much I/O, a deleted volume's space comes back. */
#include "tapdisk/store/format/format.h"
#include "tests/support/busy_pool.h"
#include "tests/support/pool_unit.h"

#include <stdio.h>

#define DOOMED_BYTES GIB

/* The neighbour's p99 is taken over the whole deletion, and a little longer. */
static void assert_rate_beside_a_reader(struct timed_pool *timed, uint64_t mib_per_second)
{
    timed_pool_restart(timed);
    struct neighbour_load load = {REQUEST_READ, .requests = 500};
    uint64_t alone = busy_pool_run_neighbour(timed, &load).p99;
    timed_pool_delete(timed, "doomed");
    load.requests = DOOMED_BYTES / MIB * SECOND / mib_per_second / disk_timing.seek_time;
    struct neighbour_figures beside = busy_pool_run_neighbour(timed, &load);
    assert_int_equal(timed_pool_status(timed).deleting_bytes, 0);
    assert_in_range(beside.p99, 0, 2 * alone);
    assert_in_range(beside.longest, 0, 100 * MILLISECOND);
    timed_pool_free(timed);
}

static struct timed_pool *pool_with_doomed_volume(void)
{
    struct timed_pool *timed = busy_pool_new(&disk_timing, 0);
    busy_pool_fill(timed, "doomed", DOOMED_BYTES);
    return timed;
}

TEST(a_volume_that_lies_in_order_goes_quickly_beside_a_busy_guest)
{
    assert_rate_beside_a_reader(pool_with_doomed_volume(), 50);
}

TEST(a_scattered_volume_goes_quickly_beside_a_busy_guest)
{
    struct timed_pool *timed = pool_with_doomed_volume();
    busy_pool_scatter(timed, "doomed", BLOCK_BYTES, DOOMED_BYTES / BLOCK_BYTES / 4);
    assert_rate_beside_a_reader(timed, 40);
}

TEST(a_snapshot_that_shares_most_leaves_goes_quickly_beside_a_busy_guest)
{
    struct timed_pool *timed = pool_with_doomed_volume();
    timed_pool_clone(timed, "doomed", "live");
    busy_pool_scatter(timed, "live", 64 * KIB, DOOMED_BYTES / MIB / 5);
    assert_rate_beside_a_reader(timed, 50);
}

#define SPREAD_SEGMENTS 24
#define SPREAD_LEAVES 6

/* Each leaf of "doomed" gets two blocks in each of more segments than one window takes. */
static struct pool_rig *pool_with_spread_volume(void)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){
        .disk_bytes = 160 * MIB,
        .settings = {.memory = 512 * KIB, .chunking = CHUNKING_OFF, .defrag = DEFRAG_OFF}});
    assert_ok(pool_rig_create(rig, "doomed", GIB));
    for (uint32_t i = 0; i < SPREAD_SEGMENTS; i++) {
        for (uint32_t block = 0; block < 2 * SPREAD_LEAVES; block++)
            assert_ok(
                write_to(rig, "doomed", block * NODE_ENTRIES / 2 + i, 1, 1 + block * 100 + i));
        for (uint32_t block = i * 1000; block < (i + 1) * 1000; block += 8)
            assert_ok(write_to(rig, "a", block, 8, 10000 + block));
    }
    restart(rig);
    return rig;
}

struct cuts {
    struct pool_rig *rig;
    struct wreck wrecks[8];
    size_t count;
    uint64_t last_freed;
};

static void cut_after_progress(void *context, const struct request *request)
{
    struct cuts *cuts = context;
    uint64_t left = pool_rig_status(cuts->rig).deleting_bytes;
    (void)request;
    if (left == cuts->last_freed || left == 0 || cuts->count == ARRAY_SIZE(cuts->wrecks))
        return;
    cuts->last_freed = left;
    cuts->wrecks[cuts->count++] = pool_rig_wreck(cuts->rig, CRASH_KILL);
}

TEST(a_deletion_that_takes_its_count_pages_in_windows_can_be_cut_off_between_them)
{
    struct pool_rig *rig = pool_with_spread_volume();
    struct cuts cuts = {.rig = rig};
    rig->disk.device->context = &cuts;
    rig->disk.device->observe = cut_after_progress;
    assert_ok(pool_rig_delete(rig, "doomed"));
    rig->disk.device->observe = NULL;
    assert_int_equal(used_blocks(rig), SPREAD_SEGMENTS * 1000);
    assert_true(cuts.count >= 2);
    for (size_t i = 0; i < cuts.count; i++) {
        pool_rig_restore(rig, cuts.wrecks[i]);
        assert_ok(pool_rig_check(rig));
        assert_ok(pool_rig_open(rig));
        while (pool_rig_status(rig).deleting_bytes > 0)
            loop_turn(rig->loop);
        assert_int_equal(used_blocks(rig), SPREAD_SEGMENTS * 1000);
    }
    assert_ok(read_from(rig, "a", 0, SPREAD_SEGMENTS * 1000, 10000));
    check_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_volume_that_lies_in_order_goes_quickly_beside_a_busy_guest),
        cmocka_unit_test(a_scattered_volume_goes_quickly_beside_a_busy_guest),
        cmocka_unit_test(a_snapshot_that_shares_most_leaves_goes_quickly_beside_a_busy_guest),
        cmocka_unit_test(
            a_deletion_that_takes_its_count_pages_in_windows_can_be_cut_off_between_them),
    };
    return RUN_TESTS(tests);
}
