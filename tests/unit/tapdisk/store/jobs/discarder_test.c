/* Freed space goes back to the backing device, and nothing else does. */
#include "common/memory.h"
#include "tapdisk/store/pool_state.h"
#include "tests/support/pool_unit.h"

#include <stdlib.h>

#define DISK_BYTES (128 * MIB)
#define SEGMENT_BYTES ((uint64_t)SEGMENT_BLOCKS * BLOCK_BYTES)
#define FILLED_BLOCKS (6 * SEGMENT_BLOCKS + 100)
#define A_WHILE (70 * SECOND)

struct watched {
    struct pool_rig *rig;
    uint64_t discards;
    uint64_t bytes;
    struct request last;
    void (*on_discard)(struct watched *watched);
    struct wreck wreck;
};

static void observe(void *context, const struct request *request)
{
    struct watched *watched = context;
    if (request->kind != REQUEST_DISCARD)
        return;
    watched->discards++;
    watched->bytes += request->length;
    watched->last = *request;
    if (watched->on_discard)
        watched->on_discard(watched);
}

static void watch(struct watched *watched, struct pool_rig *rig)
{
    *watched = (struct watched){.rig = rig};
    rig->disk.device->context = watched;
    rig->disk.device->observe = observe;
}

/* Block `i` of "a" has the number `i + 1`, and its first six segments are full. */
static struct pool_rig *filled_pool(struct watched *watched, enum discard_mode mode)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){
        .disk_bytes = DISK_BYTES,
        .settings = {.chunking = CHUNKING_OFF, .defrag = DEFRAG_OFF, .discard = mode}});
    assert_ok(write_to(rig, "a", 0, FILLED_BLOCKS, 1));
    watch(watched, rig);
    return rig;
}

static void trim(struct pool_rig *rig, uint64_t first, uint64_t count)
{
    struct stage *volume = pool_rig_volume(rig, "a");
    assert_ok(discard_blocks(volume, first, count));
    stage_close(volume);
}

static void assert_rest_is_whole(struct pool_rig *rig, uint64_t first, uint64_t count)
{
    uint64_t end = first + count;
    assert_ok(read_from(rig, "a", 0, first, 1));
    assert_ok(read_from(rig, "a", first, count, 0));
    assert_ok(read_from(rig, "a", end, FILLED_BLOCKS - end, (uint32_t)end + 1));
}

static size_t times_logged(const char *text)
{
    size_t count = 0;
    for (const char *at = captured_log(); (at = strstr(at, text)); at++)
        count++;
    return count;
}

TEST(a_freed_run_is_discarded_whole_across_segments_and_only_once)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    restart(rig);
    uint64_t offset = find_on_disk(rig, 501);
    trim(rig, 500, 3000);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.discards, 1);
    assert_int_equal(watched.last.offset, offset);
    assert_int_equal(watched.last.length, 3000 * BLOCK_BYTES);
    assert_int_equal(pool_rig_status(rig).discarded_bytes, 3000 * BLOCK_BYTES);
    assert_int_equal(pool_rig_status(rig).job_count, 0);
    assert_int_equal(times_logged("giving freed space back"), 1);

    trim(rig, 499, 1);
    run_loop_for(rig->loop, A_WHILE);
    restart(rig);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.discards, 1);
    assert_rest_is_whole(rig, 499, 3001);
    check_and_free(rig);
}

TEST(an_emptied_segment_is_merged_with_neighbours_that_were_discarded_before)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    trim(rig, SEGMENT_BLOCKS, SEGMENT_BLOCKS);
    trim(rig, 3 * SEGMENT_BLOCKS, SEGMENT_BLOCKS);
    run_loop_for(rig->loop, A_WHILE);
    trim(rig, 2 * SEGMENT_BLOCKS, SEGMENT_BLOCKS);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.discards, 3);
    assert_int_equal(watched.last.length, 3 * SEGMENT_BYTES);
    assert_int_equal(pool_rig_status(rig).discarded_bytes, 3 * SEGMENT_BYTES);
    assert_rest_is_whole(rig, SEGMENT_BLOCKS, 3 * SEGMENT_BLOCKS);
    check_and_free(rig);
}

TEST(short_holes_are_left_until_they_join_into_a_long_run)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    for (uint64_t block = 100; block < 500; block += 40)
        trim(rig, block, 39);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.discards, 0);
    trim(rig, 100, 400);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.bytes, 400 * BLOCK_BYTES);
    assert_rest_is_whole(rig, 100, 400);
    check_and_free(rig);
}

TEST(what_was_freed_with_discards_off_or_before_a_power_cut_is_discarded_after_the_next_start)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_OFF);
    trim(rig, 200, 2000);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.discards, 0);
    pool_rig_crash(rig, CRASH_POWER_CUT);
    watch(&watched, rig);
    rig->setup.settings.discard = DISCARD_ON;
    assert_ok(pool_rig_open(rig));
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.bytes, 2000 * BLOCK_BYTES);
    assert_rest_is_whole(rig, 200, 2000);
    check_and_free(rig);
}

TEST(discards_can_be_turned_off_and_on_while_the_pool_serves)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    trim(rig, 200, 2000);
    discarder_set_mode(rig->pool->discarder, DISCARD_OFF);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.discards, 0);
    discarder_set_mode(rig->pool->discarder, DISCARD_ON);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.bytes, 2000 * BLOCK_BYTES);
    check_and_free(rig);
}

TEST(space_that_the_log_reuses_at_once_is_not_discarded)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    for (uint32_t i = 0; i < 25; i++) {
        assert_ok(write_to(rig, "a", 0, SEGMENT_BLOCKS, 1));
        run_loop_for(rig->loop, 2 * SECOND);
    }
    assert_in_range(watched.bytes, 0, 2 * SEGMENT_BYTES);
    check_and_free(rig);
}

static void cut_power(struct watched *watched)
{
    if (!watched->wreck.disk)
        watched->wreck = pool_rig_wreck(watched->rig, CRASH_POWER_CUT);
}

TEST(no_discard_comes_before_the_commit_or_under_a_read)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    rig->setup.discard_tick = MILLISECOND;
    restart(rig);
    watched.on_discard = cut_power;
    trim(rig, 0, 2000);
    run_loop_for(rig->loop, 5 * SECOND);
    assert_int_equal(pool_rig_status(rig).discarded_bytes, 2000 * BLOCK_BYTES);

    struct reuse_pin pin = {0};
    reuse_pin_take(rig->pool->txn, &pin);
    trim(rig, 3100, 500);
    run_loop_for(rig->loop, 3 * SECOND);
    assert_int_equal(pool_rig_status(rig).discarded_bytes, 2000 * BLOCK_BYTES);
    reuse_pin_drop(rig->pool->txn, &pin);
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(pool_rig_status(rig).discarded_bytes, 2500 * BLOCK_BYTES);

    pool_rig_restore(rig, watched.wreck);
    assert_ok(pool_rig_open(rig));
    assert_rest_is_whole(rig, 0, 2000);
    check_and_free(rig);
}

TEST(a_write_that_needs_the_very_space_waits_for_its_discard)
{
    struct watched watched;
    struct pool_rig *rig = pool_with_volume((struct pool_plan){
        .disk_bytes = 32 * MIB, .settings = {.chunking = CHUNKING_OFF, .defrag = DEFRAG_OFF}});
    assert_int_equal(write_to(rig, "a", 0, 32 * MIB / BLOCK_BYTES, 1), -ENOSPC);
    trim(rig, 0, 2 * SEGMENT_BLOCKS);
    watch(&watched, rig);
    rig->disk.device->discard_delay = 3 * SECOND;
    while (watched.discards == 0)
        loop_turn(rig->loop);
    assert_ok(write_to(rig, "a", 0, 1900, 50000));
    assert_true(pool_rig_status(rig).discarded_bytes > 0);
    run_loop_for(rig->loop, A_WHILE);
    restart(rig);
    assert_ok(read_from(rig, "a", 0, 1900, 50000));
    check_and_free(rig);
}

static void kill_tapdisk(struct watched *watched)
{
    if (!watched->wreck.disk)
        watched->wreck = pool_rig_wreck(watched->rig, CRASH_KILL);
}

TEST(a_discard_that_lands_after_a_restart_meets_no_new_data)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    watched.on_discard = kill_tapdisk;
    trim(rig, 0, 3 * SEGMENT_BLOCKS);
    while (!watched.wreck.disk)
        loop_turn(rig->loop);
    struct request late = watched.last;
    pool_rig_restore(rig, watched.wreck);
    assert_ok(pool_rig_open(rig));
    assert_ok(write_to(rig, "a", 0, 3 * SEGMENT_BLOCKS, 1));
    run_loop_for(rig->loop, 20 * SECOND);
    sim_medium_write(rig->disk.medium, late.offset, late.length, NULL);
    assert_ok(read_from(rig, "a", 0, FILLED_BLOCKS, 1));

    run_loop_for(rig->loop, 10 * A_WHILE);
    assert_true(pool_rig_status(rig).discarded_bytes >= late.length);
    check_and_free(rig);
}

TEST(a_device_without_discards_is_asked_once)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    rig->disk.device->fault = (struct sim_fault){.discards = true, .error = -EOPNOTSUPP};
    for (uint64_t i = 0; i < 3; i++) {
        trim(rig, i * 1500, 1500);
        run_loop_for(rig->loop, 1000 * SECOND);
    }
    assert_int_equal(watched.discards, 1);
    assert_int_equal(times_logged("pool main"), 1);
    assert_int_equal(pool_rig_status(rig).discarded_bytes, 0);
    assert_rest_is_whole(rig, 0, 4500);
    check_and_free(rig);
}

TEST(failed_discards_cost_one_line_in_the_log_and_are_made_up_later)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_ON);
    rig->disk.device->fault = (struct sim_fault){.discards = true, .times = 2};
    trim(rig, 100, 1500);
    run_loop_for(rig->loop, 500 * SECOND);
    assert_int_equal(watched.discards, 1);
    assert_string_equal(pool_rig_status(rig).state, "ok");
    run_loop_for(rig->loop, 2000 * SECOND);
    assert_int_equal(pool_rig_status(rig).discarded_bytes, 1500 * BLOCK_BYTES);
    assert_int_equal(times_logged("cannot discard"), 1);
    assert_rest_is_whole(rig, 100, 1500);
    check_and_free(rig);
}

TEST(data_that_only_an_outdated_count_page_calls_free_is_not_discarded)
{
    struct watched watched;
    struct pool_rig *rig = filled_pool(&watched, DISCARD_OFF);
    restart(rig);
    struct segment_offset place;
    const struct layout *layout = &rig->pool->backing.layout;
    assert_true(find_segment_offset(layout, find_on_disk(rig, 1) / BLOCK_BYTES, &place));
    uint64_t offset = count_page_address(layout, place.segment) * BLOCK_BYTES;
    trim(rig, 0, SEGMENT_BLOCKS);
    restart(rig);
    struct metadata_block old;
    sim_medium_read(rig->disk.medium, offset, BLOCK_BYTES, &old);
    assert_ok(write_to(rig, "a", 0, 300, 70000));
    assert_ok(pool_rig_close(rig));
    struct metadata_block lost;
    sim_medium_read(rig->disk.medium, offset, BLOCK_BYTES, &lost);
    assert_true(memcmp(old.payload.bytes, lost.payload.bytes, PAYLOAD_BYTES) != 0);
    sim_medium_write(rig->disk.medium, offset, BLOCK_BYTES, &old);

    rig->setup.settings.discard = DISCARD_ON;
    assert_ok(pool_rig_open(rig));
    run_loop_for(rig->loop, A_WHILE);
    assert_int_equal(watched.discards, 0);
    assert_ok(read_from(rig, "a", 0, 300, 70000));
    pool_rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_freed_run_is_discarded_whole_across_segments_and_only_once),
        cmocka_unit_test(an_emptied_segment_is_merged_with_neighbours_that_were_discarded_before),
        cmocka_unit_test(short_holes_are_left_until_they_join_into_a_long_run),
        cmocka_unit_test(
            what_was_freed_with_discards_off_or_before_a_power_cut_is_discarded_after_the_next_start),
        cmocka_unit_test(discards_can_be_turned_off_and_on_while_the_pool_serves),
        cmocka_unit_test(space_that_the_log_reuses_at_once_is_not_discarded),
        cmocka_unit_test(no_discard_comes_before_the_commit_or_under_a_read),
        cmocka_unit_test(a_write_that_needs_the_very_space_waits_for_its_discard),
        cmocka_unit_test(a_discard_that_lands_after_a_restart_meets_no_new_data),
        cmocka_unit_test(a_device_without_discards_is_asked_once),
        cmocka_unit_test(failed_discards_cost_one_line_in_the_log_and_are_made_up_later),
        cmocka_unit_test(data_that_only_an_outdated_count_page_calls_free_is_not_discarded),
    };
    return RUN_TESTS(tests);
}
