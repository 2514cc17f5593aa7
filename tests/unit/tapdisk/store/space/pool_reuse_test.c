/* When freed space comes back, and how seldom a disk has to seek. */
#include "tapdisk/store/format/format.h"
#include "tests/support/pool_unit.h"

#define DOOMED_LEAVES 600

/* "doomed" has many leaves, so deleting it takes several turns. */
static struct pool_rig *pool_with_doomed_volume(void)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){.disk_timing = &disk_timing});
    assert_ok(pool_rig_create(rig, "doomed", GIB));
    for (uint32_t i = 0; i < DOOMED_LEAVES; i++)
        assert_ok(write_to(rig, "doomed", (uint64_t)i * NODE_ENTRIES, 1, 100000 + i));
    assert_ok(write_to(rig, "a", 0, 1, 1));
    restart(rig);
    return rig;
}

static void read_for(struct pool_rig *rig, uint64_t duration)
{
    for (uint64_t end = rig->clock.now + duration; rig->clock.now < end;)
        assert_ok(read_from(rig, "a", 0, 1, 1));
}

static void delete_beside_a_reader(struct pool_rig *rig)
{
    struct awaited_call awaited = awaited_call();
    pool_delete_volume(rig->pool, "doomed", &awaited.call);
    read_for(rig, 2 * SECOND);
    assert_ok(pool_rig_await(rig, &awaited));
}

TEST(a_deletion_rests_beside_a_guest_and_ends_once_the_pool_is_idle)
{
    struct pool_rig *rig = pool_with_doomed_volume();
    delete_beside_a_reader(rig);
    /* Nothing is freed until the first batch of leaves has been read. */
    for (int i = 0; i < 100 && pool_rig_status(rig).jobs[0].done_bytes == 0; i++)
        read_for(rig, 200 * MILLISECOND);
    assert_in_range(pool_rig_status(rig).deleting_bytes, 1, (DOOMED_LEAVES - 1) * BLOCK_BYTES);
    struct pool_status status = pool_rig_status(rig);
    assert_int_equal(status.job_count, 1);
    assert_string_equal(status.jobs[0].kind, "delete");
    assert_int_equal(status.jobs[0].total_bytes, DOOMED_LEAVES * BLOCK_BYTES);
    assert_int_equal(status.jobs[0].total_bytes - status.jobs[0].done_bytes, status.deleting_bytes);
    run_loop_for(rig->loop, 3 * SECOND);
    assert_int_equal(pool_rig_status(rig).job_count, 0);
    assert_int_equal(used_blocks(rig), 1);
    check_and_free(rig);
}

TEST(a_resting_deletion_delays_no_stop_and_ends_beside_a_guest_that_never_does)
{
    struct pool_rig *rig = pool_with_doomed_volume();
    delete_beside_a_reader(rig);
    uint64_t start = rig->clock.now;
    assert_ok(pool_rig_close(rig));
    assert_in_range(rig->clock.now - start, 0, SECOND / 2);
    assert_ok(pool_rig_open(rig));
    read_for(rig, 60 * SECOND);
    assert_int_equal(used_blocks(rig), 1);
    check_and_free(rig);
}

TEST(a_deletion_does_not_rest_when_space_is_short)
{
    struct pool_rig *rig = pool_with_doomed_volume();
    assert_int_equal(write_to(rig, "a", 1, 64 * MIB / BLOCK_BYTES, 2), -ENOSPC);
    delete_beside_a_reader(rig);
    assert_int_equal(pool_rig_status(rig).deleting_bytes, 0);
    check_and_free(rig);
}

TEST(holes_are_left_alone_while_there_are_untouched_segments)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){0});
    struct stage *volume = pool_rig_volume(rig, "a");
    assert_ok(write_blocks(volume, 0, SEGMENT_BLOCKS, 1));
    for (uint64_t block = 0; block < SEGMENT_BLOCKS; block += 16)
        assert_ok(discard_blocks(volume, block + 1, 15));
    stage_close(volume);
    restart(rig);
    assert_ok(write_to(rig, "a", 5000, 200, 5000));
    restart(rig);
    assert_int_equal(find_on_disk(rig, 5199) - find_on_disk(rig, 5000), 199 * BLOCK_BYTES);
    check_and_free(rig);
}

TEST(a_sequential_read_does_not_seek_for_each_leaf)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){.disk_timing = &disk_timing});
    uint64_t leaves = 32;
    assert_ok(write_to(rig, "a", 0, leaves * NODE_ENTRIES, 1));
    restart(rig);
    uint64_t start = rig->clock.now;
    assert_ok(read_from(rig, "a", 0, leaves * NODE_ENTRIES, 1));
    uint64_t transfer = leaves * NODE_ENTRIES * BLOCK_BYTES * SECOND / disk_timing.bytes_per_second;
    assert_in_range((rig->clock.now - start - transfer) / disk_timing.seek_time, 1, leaves / 2);
    check_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_deletion_rests_beside_a_guest_and_ends_once_the_pool_is_idle),
        cmocka_unit_test(a_resting_deletion_delays_no_stop_and_ends_beside_a_guest_that_never_does),
        cmocka_unit_test(a_deletion_does_not_rest_when_space_is_short),
        cmocka_unit_test(holes_are_left_alone_while_there_are_untouched_segments),
        cmocka_unit_test(a_sequential_read_does_not_seek_for_each_leaf),
    };
    return RUN_TESTS(tests);
}
