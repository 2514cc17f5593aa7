#include "tests/support/timed_pool.h"
#include "tests/unit/tapdisk/store/mover/mover_unit.h"

TEST(a_defrag_makes_a_scattered_volume_read_like_a_new_one)
{
    struct pool_rig *rig = disk_pool(160 * MIB, DEFRAG_OFF);
    struct aged_volume a = scattered_volume(rig, "a", 96);
    pool_rig_rest(rig);
    assert_int_equal(moved_blocks(rig), 0);
    assert_false(reads_like_new(rig, &a));
    assert_true(pool_rig_status(rig).fragmentation > 0.9);
    restart(rig);
    assert_true(pool_rig_status(rig).fragmentation > 0.9);

    assert_ok(pool_rig_defrag(rig));
    assert_true(reads_like_new(rig, &a));
    assert_true(pool_rig_status(rig).fragmentation < 0.01);
    uint64_t moved = moved_blocks(rig);
    assert_ok(pool_rig_defrag(rig));
    assert_int_equal(moved_blocks(rig), moved);
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(an_idle_pool_puts_itself_in_order_and_then_rests)
{
    struct pool_rig *rig = disk_pool(128 * MIB, DEFRAG_AUTO);
    struct aged_volume a = scattered_volume(rig, "a", 64);
    loop_run_for(rig->loop, 600 * SECOND);
    assert_true(reads_like_new(rig, &a));
    uint64_t reads = rig->disk.device->requests[REQUEST_READ];
    uint64_t moved = moved_blocks(rig);
    pool_rig_rest(rig);
    loop_run_for(rig->loop, 86400 * SECOND);
    assert_int_equal(moved_blocks(rig), moved);
    assert_in_range(rig->disk.device->requests[REQUEST_READ] - reads, 0, 2);
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(a_trickle_of_stray_writes_has_a_pool_rewritten_about_once_a_day)
{
    struct pool_rig *rig = disk_pool(128 * MIB, DEFRAG_AUTO);
    struct aged_volume a = aged_volume_new(rig, "a", 64 * MIB_BLOCKS);
    for (uint64_t end = loop_now(rig->loop) + 30 * (3600 * SECOND); loop_now(rig->loop) < end;) {
        aged_volume_scatter(rig, &a, 1);
        loop_run_for(rig->loop, 8 * SECOND);
    }
    assert_in_range(moved_blocks(rig), a.blocks, 5 * (uint64_t)a.blocks);
    loop_run_for(rig->loop, 1800 * SECOND);
    assert_true(reads_like_new(rig, &a));
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(a_pool_that_was_written_in_order_is_left_alone)
{
    struct pool_rig *rig = disk_pool(128 * MIB, DEFRAG_AUTO);
    struct aged_volume a = aged_volume_new(rig, "a", 64 * MIB_BLOCKS);
    pool_rig_rest(rig);
    assert_true(pool_rig_status(rig).fragmentation < 0.01);
    assert_ok(pool_rig_defrag(rig));
    assert_int_equal(moved_blocks(rig), 0);
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(snapshots_clones_and_copies_keep_sharing_and_the_mover_comes_to_rest)
{
    struct pool_rig *rig = disk_pool(192 * MIB, DEFRAG_OFF);
    struct aged_volume volumes[5] = {scattered_volume(rig, "a", 40)};
    volumes[1] = aged_volume_clone(rig, &volumes[0], "monday", true);
    aged_volume_scatter(rig, &volumes[0], 1500);
    volumes[2] = aged_volume_clone(rig, &volumes[0], "clone", false);
    aged_volume_scatter(rig, &volumes[2], 1500);
    volumes[3] = aged_volume_copy(rig, &volumes[2], "copy");
    volumes[4] = aged_volume_clone(rig, &volumes[0], "tuesday", true);
    struct pool_status before = pool_rig_status(rig);
    assert_true(before.used_bytes < 60 * MIB);

    assert_ok(pool_rig_defrag(rig));
    assert_true(moved_blocks(rig) >= before.used_bytes / BLOCK_BYTES);
    assert_int_equal(pool_rig_status(rig).used_bytes, before.used_bytes);
    assert_int_equal(pool_rig_status(rig).metadata_bytes, before.metadata_bytes);
    assert_true(reads_like_new(rig, &volumes[0]) && reads_like_new(rig, &volumes[4]));
    uint64_t moved = moved_blocks(rig);
    assert_ok(pool_rig_defrag(rig));
    assert_int_equal(moved_blocks(rig), moved);
    for (size_t i = 0; i < ARRAY_SIZE(volumes); i++)
        assert_intact(rig, &volumes[i]);
    check_and_free(rig);
}

TEST(dedup_finds_blocks_that_have_moved_even_after_a_restart)
{
    for (enum chunking chunking = 0; chunking < CHUNKING_OFF; chunking++) {
        capture_log();
        struct pool_rig *rig = pool_rig_new(
            &(struct pool_plan){.disk_bytes = 128 * MIB, .settings.chunking = chunking});
        struct aged_volume volumes[4] = {aged_volume_new(rig, "front", 64 * MIB_BLOCKS),
                                         aged_volume_new(rig, "a", 16 * MIB_BLOCKS)};
        assert_ok(pool_rig_delete(rig, "front"));
        aged_volume_free(&volumes[0]);
        assert_ok(pool_rig_shrink(rig, 64 * MIB));
        assert_int_equal(moved_blocks(rig), volumes[1].blocks);

        volumes[2] = aged_volume_copy(rig, &volumes[1], "b");
        assert_int_equal(used_blocks(rig), volumes[1].blocks);
        assert_ok(pool_rig_delete(rig, "b"));
        restart(rig);
        volumes[3] = aged_volume_copy(rig, &volumes[1], "c");
        assert_int_equal(used_blocks(rig), volumes[1].blocks);
        aged_volume_free(&volumes[2]);
        assert_intact(rig, &volumes[1]);
        assert_intact(rig, &volumes[3]);
        check_and_free(rig);
    }
}

TEST(a_pool_that_is_95_percent_full_and_has_no_empty_segment_is_put_in_order)
{
    struct pool_rig *rig = disk_pool(384 * MIB, DEFRAG_OFF);
    uint64_t blocks = pool_rig_status(rig).capacity_bytes / BLOCK_BYTES * 95 / 100;
    struct aged_volume a = aged_volume_new(rig, "a", (uint32_t)blocks);
    aged_volume_scatter(rig, &a, blocks / 4);
    assert_ok(pool_rig_defrag(rig));
    /* With only four segments free, each new one lies a seek away from the last. */
    assert_true(aged_volume_read_rate(rig, &a) > 0.6 * (double)disk_timing.bytes_per_second);
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(a_full_pool_says_that_it_cannot_be_defragmented)
{
    struct pool_rig *rig = disk_pool(64 * MIB, DEFRAG_OFF);
    uint64_t blocks = pool_rig_status(rig).capacity_bytes / BLOCK_BYTES - 200;
    struct aged_volume a = aged_volume_new(rig, "a", (uint32_t)blocks);
    aged_volume_scatter(rig, &a, 300);
    assert_int_equal(pool_rig_defrag(rig), -ENOSPC);
    assert_says(rig->error.message, "too full");
    aged_volume_scatter(rig, &a, 300);
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(random_writes_stay_a_log_when_no_untouched_segment_is_left)
{
    double rates[2];
    for (enum defrag_mode mode = DEFRAG_AUTO; mode <= DEFRAG_OFF; mode++) {
        struct pool_rig *rig = disk_pool(320 * MIB, mode);
        struct aged_volume a = aged_volume_new(rig, "a", 220 * MIB_BLOCKS);
        aged_volume_scatter(rig, &a, 30000);
        uint64_t start = loop_now(rig->loop);
        aged_volume_scatter(rig, &a, 15000);
        rates[mode] = 1.0 / (double)(loop_now(rig->loop) - start);
        assert_intact(rig, &a);
        check_and_free(rig);
    }
    assert_true(rates[DEFRAG_AUTO] > 5 * rates[DEFRAG_OFF]);
}

static struct client random_client(struct pool_rig *rig, const char *guest, enum request_kind kind,
                                   uint64_t request_bytes)
{
    return (struct client){.stage = pool_rig_volume(rig, "a"),
                           .guest = guests_get(rig->guests, guest),
                           .kind = kind,
                           .pattern = CLIENT_RANDOM,
                           .request_bytes = request_bytes,
                           .span_bytes = 220 * MIB,
                           .random.state = random_next(&rig->random),
                           .never_flushes = true};
}

TEST(busy_readers_do_not_starve_a_writer_who_waits_for_cleaning)
{
    struct pool_rig *rig = disk_pool(320 * MIB, DEFRAG_AUTO);
    assert_ok(pool_rig_create(rig, "a", GIB));
    assert_ok(write_to(rig, "a", 0, 220 * MIB_BLOCKS, 1));
    struct client writer = random_client(rig, "writer", REQUEST_WRITE, 256 * KIB);
    clients_run(&writer, 1, 600);
    double alone = clients_run(&writer, 1, 300);
    struct client readers[4];
    for (size_t i = 0; i < ARRAY_SIZE(readers); i++) {
        readers[i] = random_client(rig, "reader", REQUEST_READ, 256 * KIB);
        client_start(&readers[i], UINT64_MAX, 0);
    }
    uint64_t moved = moved_blocks(rig);
    assert_in_range((uint64_t)(100 * clients_run(&writer, 1, 300) / alone), 25, 100);
    assert_true(moved_blocks(rig) > moved);
    for (size_t i = 0; i < ARRAY_SIZE(readers); i++) {
        client_stop(&readers[i]);
        client_detach(&readers[i]);
    }
    client_detach(&writer);
    check_and_free(rig);
}

TEST(guests_write_and_take_snapshots_during_a_defrag)
{
    struct pool_rig *rig = disk_pool(192 * MIB, DEFRAG_OFF);
    struct aged_volume volumes[9] = {scattered_volume(rig, "a", 48)};
    static const char *const names[] = {"a", "1", "2", "3", "4", "5", "6", "7", "8"};
    uint64_t expected = used_blocks(rig);
    struct awaited_call defrag = awaited_call();
    pool_defrag(rig->pool, &defrag.call);
    for (size_t i = 1; i < ARRAY_SIZE(volumes); i++) {
        run_until_moved(rig, i * 1300);
        volumes[i] = aged_volume_clone(rig, &volumes[0], names[i], true);
        aged_volume_scatter(rig, &volumes[0], 20);
        for (uint32_t block = 0; block < volumes[0].blocks; block++)
            expected += volumes[0].numbers[block] != volumes[i].numbers[block];
    }
    assert_ok(pool_rig_await(rig, &defrag));
    assert_int_equal(used_blocks(rig), expected);
    for (size_t i = 0; i < ARRAY_SIZE(volumes); i++)
        assert_intact(rig, &volumes[i]);
    check_and_free(rig);
}

TEST(a_defrag_goes_on_after_a_restart_unless_it_was_stopped)
{
    struct pool_rig *rig = disk_pool(128 * MIB, DEFRAG_OFF);
    struct aged_volume a = scattered_volume(rig, "a", 64);
    struct awaited_call defrag = awaited_call();
    pool_defrag(rig->pool, &defrag.call);
    run_until_moved(rig, 1);
    assert_string_equal(pool_rig_status(rig).jobs[0].kind, "defrag");
    pool_stop_defrag(rig->pool);
    assert_int_equal(pool_rig_await(rig, &defrag), -ECANCELED);
    restart(rig);
    pool_rig_rest(rig);
    assert_false(reads_like_new(rig, &a));

    defrag = awaited_call();
    pool_defrag(rig->pool, &defrag.call);
    run_until_moved(rig, moved_blocks(rig) + 1);
    pool_cancel_calls(rig->pool);
    assert_int_equal(pool_rig_await(rig, &defrag), -ECANCELED);
    restart(rig);
    pool_rig_rest(rig);
    assert_true(reads_like_new(rig, &a));
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(a_damaged_block_stays_where_it_is_and_is_reported)
{
    struct pool_rig *rig = disk_pool(128 * MIB, DEFRAG_OFF);
    struct aged_volume a = scattered_volume(rig, "a", 32);
    close_and_damage(rig, find_on_disk(rig, a.numbers[77]) / BLOCK_BYTES);
    assert_ok(pool_rig_open(rig));
    assert_ok(pool_rig_defrag(rig));
    assert_int_equal(pool_rig_status(rig).damaged_blocks, 1);
    assert_int_equal(read_from(rig, "a", 77, 1, a.numbers[77]), -EIO);
    assert_ok(write_to(rig, "a", 77, 1, a.numbers[77]));
    assert_true(reads_like_new(rig, &a));
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(a_read_that_is_wrong_just_once_is_never_copied)
{
    struct pool_rig *rig = disk_pool(128 * MIB, DEFRAG_OFF);
    struct aged_volume a = scattered_volume(rig, "a", 32);
    rig->disk.device->fault = (struct sim_fault){.reads = true, .is_silent = true, .percent = 10};
    assert_ok(pool_rig_defrag(rig));
    rig->disk.device->fault = (struct sim_fault){0};
    assert_true(pool_rig_status(rig).checksum_errors > 0);
    assert_intact(rig, &a);
    check_and_free(rig);
}

static void fail_next_long_write(void *context, const struct request *request)
{
    struct sim_device *device = context;
    if (request->kind == REQUEST_READ && request->length >= 64 * KIB)
        device->fault = (struct sim_fault){.writes = true, .times = 1, .error = -ENOSPC};
}

TEST(a_failed_write_of_copies_ends_the_defrag_and_harms_nothing)
{
    struct pool_rig *rig = disk_pool(128 * MIB, DEFRAG_OFF);
    struct aged_volume a = scattered_volume(rig, "a", 32);
    restart(rig);
    rig->disk.device->context = rig->disk.device;
    rig->disk.device->observe = fail_next_long_write;
    assert_int_equal(pool_rig_defrag(rig), -ENOSPC);
    assert_says(rig->error.message, "cannot write to");
    rig->disk.device->observe = NULL;
    assert_string_equal(pool_rig_status(rig).state, "ok");
    assert_ok(pool_rig_defrag(rig));
    assert_true(reads_like_new(rig, &a));
    assert_intact(rig, &a);
    check_and_free(rig);
}

TEST(flash_is_not_rewritten_for_a_few_stray_blocks)
{
    capture_log();
    struct pool_rig *rig =
        pool_rig_new(&(struct pool_plan){.disk_bytes = 128 * MIB, .disk_timing = &ssd_timing});
    struct aged_volume a = aged_volume_new(rig, "a", 64 * MIB_BLOCKS);
    aged_volume_scatter(rig, &a, a.blocks / 8);
    pool_rig_rest(rig);
    assert_int_equal(moved_blocks(rig), 0);
    aged_volume_scatter(rig, &a, a.blocks);
    pool_rig_rest(rig);
    assert_true(moved_blocks(rig) >= a.blocks);
    assert_intact(rig, &a);
    check_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_defrag_makes_a_scattered_volume_read_like_a_new_one),
        cmocka_unit_test(an_idle_pool_puts_itself_in_order_and_then_rests),
        cmocka_unit_test(a_trickle_of_stray_writes_has_a_pool_rewritten_about_once_a_day),
        cmocka_unit_test(a_pool_that_was_written_in_order_is_left_alone),
        cmocka_unit_test(snapshots_clones_and_copies_keep_sharing_and_the_mover_comes_to_rest),
        cmocka_unit_test(dedup_finds_blocks_that_have_moved_even_after_a_restart),
        cmocka_unit_test(a_pool_that_is_95_percent_full_and_has_no_empty_segment_is_put_in_order),
        cmocka_unit_test(a_full_pool_says_that_it_cannot_be_defragmented),
        cmocka_unit_test(random_writes_stay_a_log_when_no_untouched_segment_is_left),
        cmocka_unit_test(busy_readers_do_not_starve_a_writer_who_waits_for_cleaning),
        cmocka_unit_test(guests_write_and_take_snapshots_during_a_defrag),
        cmocka_unit_test(a_defrag_goes_on_after_a_restart_unless_it_was_stopped),
        cmocka_unit_test(a_damaged_block_stays_where_it_is_and_is_reported),
        cmocka_unit_test(a_read_that_is_wrong_just_once_is_never_copied),
        cmocka_unit_test(a_failed_write_of_copies_ends_the_defrag_and_harms_nothing),
        cmocka_unit_test(flash_is_not_rewritten_for_a_few_stray_blocks),
    };
    return RUN_TESTS(tests);
}
