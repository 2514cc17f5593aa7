#include "tests/unit/tapdisk/store/mover/mover_unit.h"

#include <stdio.h>
#include <stdlib.h>

static void cut_device(struct pool_rig *rig, uint64_t bytes)
{
    assert_true(pool_rig_status(rig).device_bytes <= bytes);
    rig->disk.device->stage.size = rig->setup.backing.stage->size = bytes;
    sim_medium_resize(rig->disk.medium, bytes);
}

static int grow(struct pool_rig *rig)
{
    struct awaited_call awaited = awaited_call();
    pool_grow(rig->pool, &awaited.call);
    return pool_rig_await(rig, &awaited);
}

/* Whatever is made next, its pages included, lies past the first 80 MiB. */
static struct pool_rig *pool_with_full_front(void)
{
    struct pool_rig *rig = disk_pool(160 * MIB, DEFRAG_OFF);
    struct aged_volume front = aged_volume_new(rig, "front", 88 * MIB_BLOCKS);
    aged_volume_free(&front);
    restart(rig);
    return rig;
}

TEST(a_shrink_moves_data_maps_and_catalog_and_keeps_every_share)
{
    struct pool_rig *rig = pool_with_full_front();
    struct aged_volume a = aged_volume_new(rig, "a", 24 * MIB_BLOCKS);
    struct aged_volume snapshots[40];
    char names[ARRAY_SIZE(snapshots)][8];
    for (size_t i = 0; i < ARRAY_SIZE(snapshots); i++) {
        snprintf(names[i], sizeof(names[i]), "s%zu", i);
        snapshots[i] = aged_volume_clone(rig, &a, names[i], true);
        aged_volume_scatter(rig, &a, i % 3);
    }
    assert_ok(pool_rig_delete(rig, "front"));
    struct pool_status before = pool_rig_status(rig);

    assert_ok(pool_rig_shrink(rig, 48 * MIB));
    assert_int_equal(pool_rig_status(rig).used_bytes, before.used_bytes);
    assert_int_equal(pool_rig_status(rig).metadata_bytes, before.metadata_bytes);
    assert_true(pool_rig_status(rig).capacity_bytes < 48 * MIB);
    cut_device(rig, 48 * MIB);
    aged_volume_scatter(rig, &a, 100);
    pool_rig_crash(rig, CRASH_POWER_CUT);
    assert_ok(pool_rig_open(rig));
    assert_intact(rig, &a);
    for (size_t i = 0; i < ARRAY_SIZE(snapshots); i++)
        if (i % 13 == 0)
            assert_intact(rig, &snapshots[i]);
        else
            aged_volume_free(&snapshots[i]);
    check_and_free(rig);
}

TEST(a_node_with_hundreds_of_parents_is_moved_too)
{
    struct pool_rig *rig = pool_with_full_front();
    struct aged_volume a = aged_volume_new(rig, "a", 4 * MIB_BLOCKS);
    char name[8];
    for (uint32_t i = 0; i < 300; i++) {
        snprintf(name, sizeof(name), "c%u", i);
        assert_ok(pool_rig_clone(rig, "a", name));
        if (i % 2)
            assert_ok(write_to(rig, name, 0, 1, i));
    }
    assert_ok(pool_rig_delete(rig, "front"));
    uint64_t used = used_blocks(rig);
    assert_ok(pool_rig_shrink(rig, 48 * MIB));
    assert_int_equal(used_blocks(rig), used);
    cut_device(rig, 48 * MIB);
    assert_ok(read_from(rig, name, 0, 1, 299));
    assert_ok(read_from(rig, name, 1, a.blocks - 1, a.numbers[1]));
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(a_size_that_is_too_small_is_refused_with_the_size_that_would_do)
{
    struct pool_rig *rig = pool_with_full_front();
    uint64_t capacity = pool_rig_status(rig).capacity_bytes;
    assert_int_equal(pool_rig_shrink(rig, MIB), -ENOSPC);
    assert_int_equal(pool_rig_shrink(rig, 64 * MIB), -ENOSPC);
    assert_int_equal(pool_rig_status(rig).capacity_bytes, capacity);
    const char *advice = strstr(rig->error.message, "needs ");
    assert_non_null(advice);
    uint64_t least = strtoull(advice + strlen("needs "), NULL, 10) * MIB;
    assert_in_range(least, 88 * MIB, 104 * MIB);
    assert_int_equal(pool_rig_shrink(rig, least - MIB), -ENOSPC);
    assert_ok(pool_rig_shrink(rig, least));
    assert_ok(pool_rig_shrink(rig, GIB));
    cut_device(rig, least);
    check_and_free(rig);
}

static struct aged_volume begin_shrink(struct pool_rig *rig, struct awaited_call *shrink)
{
    struct aged_volume a = aged_volume_new(rig, "a", 48 * MIB_BLOCKS);
    assert_ok(pool_rig_delete(rig, "front"));
    *shrink = awaited_call();
    pool_shrink(rig->pool, 80 * MIB, &shrink->call);
    run_until_moved(rig, 1);
    return a;
}

TEST(a_shrink_goes_on_after_a_restart_while_a_guest_writes)
{
    struct pool_rig *rig = pool_with_full_front();
    struct awaited_call shrink;
    struct aged_volume a = begin_shrink(rig, &shrink);
    pool_cancel_calls(rig->pool);
    assert_int_equal(pool_rig_await(rig, &shrink), -ECANCELED);
    restart(rig);
    assert_true(pool_rig_status(rig).device_bytes > 80 * MIB);
    aged_volume_scatter(rig, &a, 10000);
    pool_rig_rest(rig);
    cut_device(rig, 80 * MIB);
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(growing_calls_a_shrink_off_and_undoes_a_finished_one)
{
    struct pool_rig *rig = pool_with_full_front();
    uint64_t capacity = pool_rig_status(rig).capacity_bytes;
    struct awaited_call shrink;
    struct aged_volume a = begin_shrink(rig, &shrink);
    assert_ok(grow(rig));
    assert_int_equal(pool_rig_await(rig, &shrink), -ECANCELED);
    restart(rig);
    pool_rig_rest(rig);
    assert_int_equal(pool_rig_status(rig).capacity_bytes, capacity);

    assert_ok(pool_rig_shrink(rig, 80 * MIB));
    assert_ok(grow(rig));
    assert_int_equal(pool_rig_status(rig).capacity_bytes, capacity);
    struct aged_volume b = aged_volume_new(rig, "b", 96 * MIB_BLOCKS);
    assert_intact(rig, &a);
    assert_intact(rig, &b);
    check_and_free(rig);
}

TEST(a_damaged_block_past_the_end_stops_a_shrink_until_it_is_overwritten)
{
    struct pool_rig *rig = pool_with_full_front();
    uint64_t capacity = pool_rig_status(rig).capacity_bytes;
    struct aged_volume a = aged_volume_new(rig, "a", 8 * MIB_BLOCKS);
    assert_ok(pool_rig_delete(rig, "front"));
    close_and_damage(rig, find_on_disk(rig, a.numbers[5]) / BLOCK_BYTES);
    assert_ok(pool_rig_open(rig));
    assert_int_equal(pool_rig_shrink(rig, 48 * MIB), -EIO);
    assert_says(rig->error.message, "4 KiB past the new end cannot be moved");
    assert_int_equal(pool_rig_status(rig).capacity_bytes, capacity);

    a.numbers[5] = 7;
    assert_ok(write_to(rig, "a", 5, 1, 7));
    assert_ok(pool_rig_shrink(rig, 48 * MIB));
    assert_intact(rig, &a);
    check_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_shrink_moves_data_maps_and_catalog_and_keeps_every_share),
        cmocka_unit_test(a_node_with_hundreds_of_parents_is_moved_too),
        cmocka_unit_test(a_size_that_is_too_small_is_refused_with_the_size_that_would_do),
        cmocka_unit_test(a_shrink_goes_on_after_a_restart_while_a_guest_writes),
        cmocka_unit_test(growing_calls_a_shrink_off_and_undoes_a_finished_one),
        cmocka_unit_test(a_damaged_block_past_the_end_stops_a_shrink_until_it_is_overwritten),
    };
    return RUN_TESTS(tests);
}
