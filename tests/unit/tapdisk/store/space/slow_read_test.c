#include "tapdisk/store/pool_state.h"
#include "tapdisk/store/space/space_state.h"
#include "tests/support/pool_damage.h"

/* Each segment then has a freed block that must wait for the read. */
TEST(writes_and_discards_go_on_through_many_segments_while_a_read_hangs)
{
    struct pool_rig *rig = pool_rig_new(&(struct pool_plan){.disk_bytes = 256 * MIB});
    assert_ok(pool_rig_create(rig, "a", GIB));
    struct reuse_pin read = {0};
    reuse_pin_take(rig->pool->txn, &read);
    for (uint32_t i = 0; i < PENDING_FREE_SEGMENTS + 8; i++) {
        uint32_t first = i * SEGMENT_BLOCKS;
        assert_ok(write_to(rig, "a", first, SEGMENT_BLOCKS, first + 1));
        assert_ok(write_to(rig, "a", first + SEGMENT_BLOCKS - 1, 1, 0));
        assert_ok(write_to(rig, "a", first + SEGMENT_BLOCKS - 1, 1, 1000000 + i));
        assert_ok(write_to(rig, "a", first + SEGMENT_BLOCKS - 1, 1, 0));
        assert_in_range(rig->pool->space->allocator.pending_free_count, 0, PENDING_FREE_SEGMENTS);
    }
    reuse_pin_drop(rig->pool->txn, &read);
    assert_ok(read_from(rig, "a", 0, SEGMENT_BLOCKS - 1, 1));
    check_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(writes_and_discards_go_on_through_many_segments_while_a_read_hangs),
    };
    return RUN_TESTS(tests);
}
