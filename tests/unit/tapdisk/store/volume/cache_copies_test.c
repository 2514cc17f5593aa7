/* A volume whose map is twenty times what memory holds: one block is stored under each leaf. */
#include "tapdisk/store/cache_calls.h"
#include "tests/support/pool_damage.h"

#define LEAVES 1000
#define READS 300
#define REWRITTEN 5000 /* added to a block's number */

static struct pool_plan plan_with(uint64_t ssd_bytes)
{
    return (struct pool_plan){
        .ssd_bytes = ssd_bytes,
        .settings = {.memory = 256 * KIB, .chunking = CHUNKING_OFF, .cache.chunk_bytes = 128 * KIB},
        .disk_timing = &disk_timing,
    };
}

/* These go through the leaves in a scattered order. */
static uint32_t leaf_at(uint32_t step)
{
    return step * 337 % LEAVES;
}

static void write_leaves(struct pool_rig *rig, uint32_t count, uint32_t offset)
{
    for (uint32_t step = 0; step < count; step++)
        assert_ok(write_to(rig, "a", leaf_at(step) * NODE_ENTRIES, 1, 1 + step + offset));
}

/* Returns how many reads of the disk that took. */
static uint64_t read_leaves(struct pool_rig *rig, uint32_t first, uint32_t count, uint32_t offset)
{
    uint64_t before = rig->disk.device->requests[REQUEST_READ];
    for (uint32_t i = 0; i < count; i++) {
        uint32_t step = (first + i) * 211 % LEAVES;
        assert_ok(read_from(rig, "a", leaf_at(step) * NODE_ENTRIES, 1, 1 + step + offset));
    }
    return rig->disk.device->requests[REQUEST_READ] - before;
}

static struct pool_rig *large_pool(uint64_t ssd_bytes)
{
    struct pool_rig *rig = pool_with_volume(plan_with(ssd_bytes));
    write_leaves(rig, LEAVES, 0);
    restart(rig); /* which sends every page home */
    return rig;
}

static const struct job_progress *find_warming(const struct pool_status *status)
{
    for (size_t i = 0; i < status->job_count; i++)
        if (strcmp(status->jobs[i].kind, "warm") == 0)
            return &status->jobs[i];
    return NULL;
}

static bool is_warming(const struct pool_rig *rig)
{
    struct pool_status status = pool_rig_status(rig);
    const struct job_progress *job = find_warming(&status);
    assert_true(!job || job->done_bytes <= job->total_bytes);
    return job;
}

static void await_warmth(struct pool_rig *rig)
{
    while (is_warming(rig))
        loop_turn(rig->loop);
}

static void cut_power(struct pool_rig *rig)
{
    pool_rig_crash(rig, CRASH_POWER_CUT);
    assert_ok(pool_rig_open(rig));
}

static void detach(struct pool_rig *rig)
{
    struct awaited_call awaited = awaited_call();
    pool_detach_cache(rig->pool, NULL, &awaited.call);
    assert_ok(pool_rig_await(rig, &awaited));
}

static void attach(struct pool_rig *rig)
{
    struct awaited_call awaited = awaited_call();
    pool_attach_cache(rig->pool, &rig->setup.cache, &rig->setup.settings.cache, NULL,
                      &awaited.call);
    assert_ok(pool_rig_await(rig, &awaited));
}

TEST(a_random_read_takes_one_seek_with_a_cache_and_two_without)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    assert_in_range(read_leaves(rig, 0, READS, 0), READS, READS + 2);
    struct cache_status status = pool_rig_status(rig).cache;
    assert_true(status.metadata_bytes >= LEAVES * BLOCK_BYTES);
    assert_true(status.metadata_hit_pages >= READS);
    detach(rig);
    assert_true(read_leaves(rig, READS, READS, 0) > READS * 18 / 10);
    check_and_free(rig);
}

TEST(random_writes_read_nothing_from_the_disk)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    uint64_t reads = rig->disk.device->requests[REQUEST_READ];
    for (uint32_t pass = 1; pass <= 3; pass++)
        write_leaves(rig, LEAVES, pass * REWRITTEN);
    assert_int_equal(rig->disk.device->requests[REQUEST_READ], reads);
    assert_true(pool_rig_status(rig).cache.metadata_hit_pages > 2 * LEAVES);
    read_leaves(rig, 0, LEAVES, 3 * REWRITTEN);
    check_and_free(rig);
}

TEST(after_a_clean_stop_the_copies_serve_at_once_and_are_not_written_again)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    assert_true(pool_rig_status(rig).cache.metadata_bytes >= LEAVES * BLOCK_BYTES);
    await_warmth(rig);
    assert_in_range(pool_rig_status(rig).cache.written_bytes, 0, 10 * BLOCK_BYTES);
    assert_in_range(read_leaves(rig, 0, READS, 0), READS, READS + 2);
    check_and_free(rig);
}

TEST(after_a_power_cut_a_few_long_reads_bring_the_copies_back)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    cut_power(rig);
    assert_int_equal(pool_rig_status(rig).cache.metadata_bytes, 0);
    uint64_t began = loop_now(rig->loop);
    await_warmth(rig);
    assert_in_range(loop_now(rig->loop) - began, 1, SECOND);
    assert_in_range(read_leaves(rig, 0, READS, 0), READS, READS * 11 / 10);
    check_and_free(rig);
}

TEST(an_attached_cache_is_warmed_while_a_guest_writes)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    detach(rig);
    attach(rig);
    assert_true(is_warming(rig));
    write_leaves(rig, LEAVES, REWRITTEN);
    await_warmth(rig);
    assert_in_range(read_leaves(rig, 0, READS, REWRITTEN), 1, READS * 11 / 10);
    check_and_free(rig);
}

TEST(warming_can_be_cut_short_by_a_detach_an_attach_or_a_stop)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    for (uint64_t delay = MILLISECOND; delay < 100 * MILLISECOND; delay *= 3) {
        cut_power(rig);
        run_loop_for(rig->loop, delay);
        assert_true(is_warming(rig));
        detach(rig);
        attach(rig);
        run_loop_for(rig->loop, delay);
    }
    await_warmth(rig);
    assert_in_range(read_leaves(rig, 0, READS, 0), READS, READS * 11 / 10);
    check_and_free(rig);
}

TEST(warming_stops_when_a_small_cache_has_its_share)
{
    struct pool_rig *rig = large_pool(4 * MIB);
    cut_power(rig);
    await_warmth(rig);
    struct cache_status status = pool_rig_status(rig).cache;
    assert_in_range(status.metadata_bytes, MIB, 2 * MIB);
    assert_in_range(status.written_bytes, MIB, 2 * MIB);
    read_leaves(rig, 0, LEAVES, 0);
    check_and_free(rig);
}

TEST(an_ssd_that_is_put_back_to_an_earlier_stop_supplies_no_page)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    assert_ok(pool_rig_close(rig));
    struct wreck earlier = pool_rig_wreck(rig, CRASH_KILL);
    assert_ok(pool_rig_open(rig));
    write_leaves(rig, LEAVES, REWRITTEN);
    assert_ok(pool_rig_close(rig));

    struct wreck later = pool_rig_wreck(rig, CRASH_KILL);
    pool_rig_restore(rig, (struct wreck){later.disk, earlier.ssd, later.rescue});
    assert_ok(pool_rig_open(rig));
    assert_int_equal(pool_rig_status(rig).cache.metadata_bytes, 0);
    read_leaves(rig, 0, LEAVES, REWRITTEN);
    assert_ok(pool_rig_close(rig));

    pool_rig_restore(rig, (struct wreck){earlier.disk, later.ssd, earlier.rescue});
    assert_ok(pool_rig_open(rig));
    read_leaves(rig, 0, LEAVES, 0);
    check_and_free(rig);
}

TEST(whoever_opens_the_disk_without_the_cache_voids_the_copies)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    assert_ok(pool_rig_close(rig));
    assert_ok(pool_rig_check(rig));
    assert_ok(pool_rig_open(rig));
    assert_string_equal(pool_rig_status(rig).cache.state, "ok");
    assert_int_equal(pool_rig_status(rig).cache.metadata_bytes, 0);
    check_and_free(rig);
}

TEST(an_ssd_that_fails_hangs_or_gives_wrong_bytes_costs_no_request_and_no_data)
{
    const struct sim_fault faults[] = {
        {.reads = true}, {.writes = true}, {.reads = true, .is_silent = true, .percent = 30}, {0}};
    for (size_t i = 0; i < ARRAY_SIZE(faults); i++) {
        struct pool_rig *rig = large_pool(32 * MIB);
        rig->ssd.device->fault = faults[i];
        if (!faults[i].reads && !faults[i].writes)
            rig->ssd.device->max_delay = 100000 * SECOND;
        write_leaves(rig, LEAVES, REWRITTEN);
        read_leaves(rig, 0, READS, REWRITTEN);
        struct pool_status status = pool_rig_status(rig);
        assert_string_equal(status.cache.state, faults[i].is_silent ? "ok" : "failed");
        assert_int_equal(status.checksum_errors + status.damaged_blocks, 0);
        check_and_free(rig);
    }
}

TEST(with_discard_off_the_ssd_gets_no_trim_and_its_chunks_are_still_reused)
{
    struct pool_plan plan = plan_with(4 * MIB);
    plan.settings.discard = DISCARD_OFF;
    struct pool_rig *rig = pool_with_volume(plan);
    write_leaves(rig, LEAVES, 0);
    restart(rig);
    read_leaves(rig, 0, LEAVES, 0);
    detach(rig);
    attach(rig);
    read_leaves(rig, 0, LEAVES, 0);
    assert_true(rig->ssd.device->bytes[REQUEST_WRITE] > 8 * MIB);
    assert_int_equal(rig->ssd.device->requests[REQUEST_DISCARD], 0);

    cache_binding_set_discard(rig->pool->binding, DISCARD_ON);
    read_leaves(rig, 0, READS, 0);
    assert_true(rig->ssd.device->requests[REQUEST_DISCARD] > 0);
    check_and_free(rig);
}

/* Returns how many reads of the disk that took. */
static uint64_t read_dense_range(struct pool_rig *rig, uint32_t blocks)
{
    uint64_t before = rig->disk.device->requests[REQUEST_READ];
    for (uint32_t i = 0; i < blocks; i++)
        assert_ok(read_from(rig, "b", i * 211 % blocks, 1, REWRITTEN + i * 211 % blocks));
    return rig->disk.device->requests[REQUEST_READ] - before;
}

TEST(what_was_cached_before_a_defrag_needs_no_disk_after_it_or_after_a_restart)
{
    const uint32_t blocks = 2000;
    struct pool_plan plan = plan_with(32 * MIB);
    plan.settings.memory = 4 * MIB;
    plan.settings.defrag = DEFRAG_OFF;
    struct pool_rig *rig = pool_with_volume(plan);
    for (uint32_t i = 0; i < blocks; i++)
        assert_ok(write_to(rig, "a", i * 337 % blocks, 1, REWRITTEN + i * 337 % blocks));
    assert_ok(pool_rig_clone(rig, "a", "b"));
    restart(rig);
    assert_true(read_dense_range(rig, blocks) >= blocks);

    struct awaited_call awaited = awaited_call();
    pool_defrag(rig->pool, &awaited.call);
    assert_ok(pool_rig_await(rig, &awaited));
    assert_true(pool_rig_status(rig).moved_bytes >= blocks * 9 / 10 * BLOCK_BYTES);
    assert_int_equal(read_dense_range(rig, blocks), 0);
    restart(rig);
    assert_int_equal(read_dense_range(rig, blocks), 0);
    check_and_free(rig);
}

static void note_fetched(struct page_fetch *fetch)
{
    fetch->count = 0;
}

TEST(a_copy_serves_and_then_mends_a_leaf_that_is_damaged_on_the_disk)
{
    struct pool_rig *rig = large_pool(32 * MIB);
    uint64_t leaf = leaf_address(rig, "a", 0);
    sim_medium_flip_bit(rig->disk.medium, leaf * BLOCK_BYTES + 100, 3);
    read_leaves(rig, 0, READS, 0);
    struct page_fetch fetch = {&leaf, 1, note_fetched, .from_disk = true};
    pager_fetch(rig->pool->txn, &fetch);
    while (fetch.count > 0)
        loop_turn(rig->loop);
    assert_int_equal(pool_rig_status(rig).checksum_errors, 1);
    check_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_random_read_takes_one_seek_with_a_cache_and_two_without),
        cmocka_unit_test(random_writes_read_nothing_from_the_disk),
        cmocka_unit_test(after_a_clean_stop_the_copies_serve_at_once_and_are_not_written_again),
        cmocka_unit_test(after_a_power_cut_a_few_long_reads_bring_the_copies_back),
        cmocka_unit_test(an_attached_cache_is_warmed_while_a_guest_writes),
        cmocka_unit_test(warming_can_be_cut_short_by_a_detach_an_attach_or_a_stop),
        cmocka_unit_test(warming_stops_when_a_small_cache_has_its_share),
        cmocka_unit_test(an_ssd_that_is_put_back_to_an_earlier_stop_supplies_no_page),
        cmocka_unit_test(whoever_opens_the_disk_without_the_cache_voids_the_copies),
        cmocka_unit_test(an_ssd_that_fails_hangs_or_gives_wrong_bytes_costs_no_request_and_no_data),
        cmocka_unit_test(with_discard_off_the_ssd_gets_no_trim_and_its_chunks_are_still_reused),
        cmocka_unit_test(what_was_cached_before_a_defrag_needs_no_disk_after_it_or_after_a_restart),
        cmocka_unit_test(a_copy_serves_and_then_mends_a_leaf_that_is_damaged_on_the_disk),
    };
    return RUN_TESTS(tests);
}
