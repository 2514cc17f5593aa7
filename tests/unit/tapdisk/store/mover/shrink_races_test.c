/* A shrink that meets bad luck must neither cut off data nor go on for ever. */
#include "tapdisk/store/mover/mover_state.h"
#include "tapdisk/store/pool_state.h"
#include "tapdisk/store/txn/txn_state.h"
#include "tests/unit/tapdisk/store/mover/mover_unit.h"

static struct awaited_call *begin_growth(struct pool_rig *rig, struct awaited_call *growth)
{
    *growth = awaited_call();
    pool_grow(rig->pool, &growth->call);
    return growth;
}

/* A pool that began small has many groups, so its census takes several steps. */
static struct pool_rig *pool_of_many_groups(void)
{
    struct pool_rig *rig = disk_pool(POOL_MIN_BYTES, DEFRAG_OFF);
    struct awaited_call growth;
    sim_medium_resize(rig->disk.medium, 192 * MIB);
    rig->disk.device->stage.size = rig->setup.backing.stage->size = 192 * MIB;
    assert_ok(pool_rig_await(rig, begin_growth(rig, &growth)));
    return rig;
}

static void fill(struct pool_rig *rig, const char *name, uint32_t mibs)
{
    struct aged_volume volume = aged_volume_new(rig, name, mibs * MIB_BLOCKS);
    aged_volume_free(&volume);
}

TEST(a_shrink_that_is_called_off_and_asked_for_again_during_a_census_loses_nothing)
{
    struct pool_rig *rig = pool_of_many_groups();
    fill(rig, "front", 64);
    struct aged_volume a = aged_volume_new(rig, "a", 8 * MIB_BLOCKS);
    fill(rig, "back", 90);
    assert_ok(pool_rig_delete(rig, "front"));
    assert_ok(pool_rig_delete(rig, "back"));
    restart(rig);
    pool_rig_rest(rig);
    pager_forget_from(rig->pool->txn, 0);

    const struct mover *mover = rig->pool->mover;
    struct awaited_call first = awaited_call();
    struct awaited_call second = awaited_call();
    struct awaited_call growth;
    pool_shrink(rig->pool, 48 * MIB, &first.call);
    while (mover->state != MOVER_COUNTING)
        loop_turn(rig->loop);
    begin_growth(rig, &growth);
    while (mover->zones.next_segment == 0)
        loop_turn(rig->loop);
    assert_int_equal(mover->state, MOVER_COUNTING);
    pool_shrink(rig->pool, 48 * MIB, &second.call);

    assert_ok(pool_rig_await(rig, &second));
    assert_ok(pool_rig_await(rig, &growth));
    assert_int_equal(pool_rig_await(rig, &first), -ECANCELED);
    assert_intact(rig, &a);
    check_and_free(rig);
}

/* Rounds that do nothing take no time, so it is turns of the loop that are counted. */
static int shrink_in_time(struct pool_rig *rig, uint64_t device_bytes)
{
    struct awaited_call shrink = awaited_call();
    pool_shrink(rig->pool, device_bytes, &shrink.call);
    for (int turns = 0; !shrink.finished && turns < 200000; turns++)
        loop_turn(rig->loop);
    assert_true(shrink.finished);
    return shrink.call.result;
}

TEST(a_large_pool_shrinks_to_an_end_in_the_middle_of_a_zone)
{
    struct pool_rig *rig = disk_pool(5 * GIB, DEFRAG_OFF);
    fill(rig, "front", 48);
    struct aged_volume a = aged_volume_new(rig, "a", 40 * MIB_BLOCKS);
    assert_ok(pool_rig_delete(rig, "front"));
    struct layout smaller = rig->pool->backing.layout;
    smaller.segment_count = 15;
    assert_ok(shrink_in_time(rig, layout_device_bytes(&smaller)));
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(a_shrink_gives_up_if_the_room_for_its_copies_cannot_be_used)
{
    struct pool_rig *rig = disk_pool(160 * MIB, DEFRAG_OFF);
    fill(rig, "front", 64);
    struct aged_volume a = aged_volume_new(rig, "a", 48 * MIB_BLOCKS);
    assert_ok(pool_rig_delete(rig, "front"));
    struct layout layout = rig->pool->backing.layout;
    for (uint64_t segment = 4; segment < 12; segment++) {
        close_and_damage(rig, count_page_address(&layout, segment));
        assert_ok(pool_rig_open(rig));
    }
    assert_int_equal(shrink_in_time(rig, 64 * MIB), -ENOSPC);
    assert_intact(rig, &a);
    pool_rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(
            a_shrink_that_is_called_off_and_asked_for_again_during_a_census_loses_nothing),
        cmocka_unit_test(a_large_pool_shrinks_to_an_end_in_the_middle_of_a_zone),
        cmocka_unit_test(a_shrink_gives_up_if_the_room_for_its_copies_cannot_be_used),
    };
    return RUN_TESTS(tests);
}
