#include "common/memory.h"
#include "tapdisk/cache/watchdog.h"
#include "tests/support/cache_rig.h"
#include "tests/support/unit.h"

#include <stdlib.h>
#include <string.h>

#define CHUNK_BYTES (64 * KIB)
#define CHUNK_SLOTS 15
#define CHUNKS 128
#define CACHE_BYTES ((CHUNKS + 1) * CHUNK_BYTES)
#define SHARE_PAGES (CHUNKS / 2 * CHUNK_SLOTS)
#define FIRST_PAGE 10000

static const struct cache_settings settings = {.chunk_bytes = CHUNK_BYTES};

struct lookup {
    struct metadata_read read;
    bool finished;
};

static struct cache_rig *new_rig(void)
{
    return cache_rig_formatted(CACHE_BYTES, &settings);
}

static void keep(struct cache_rig *rig, uint64_t page, uint64_t version, enum metadata_rank rank)
{
    char data[BLOCK_BYTES];
    fill_blocks(data, page, 1, version);
    cache_keep_metadata(rig->cache, FIRST_PAGE + page, data, rank);
}

static void keep_all(struct cache_rig *rig, uint64_t first, uint64_t count, enum metadata_rank rank)
{
    for (uint64_t page = first; page < first + count; page++) {
        keep(rig, page, 0, rank);
        run_loop_for(rig->loop, MILLISECOND);
    }
}

static void note_finished(struct metadata_read *read)
{
    CONTAINER_OF(read, struct lookup, read)->finished = true;
}

static void start_lookup(struct cache_rig *rig, struct lookup *lookup, uint64_t page)
{
    *lookup = (struct lookup){.read = {.address = FIRST_PAGE + page,
                                       .data = allocate_io_buffer(BLOCK_BYTES),
                                       .done = note_finished}};
    bool started = cache_read_metadata(rig->cache, &lookup->read);
    assert_false(lookup->finished);
    lookup->finished = !started;
}

static bool finish_lookup(struct cache_rig *rig, struct lookup *lookup, uint64_t version)
{
    loop_run_until(rig->loop, &lookup->finished);
    if (lookup->read.found)
        assert_true(blocks_match(lookup->read.data, lookup->read.address - FIRST_PAGE, 1, version));
    free(lookup->read.data);
    return lookup->read.found;
}

static bool finds(struct cache_rig *rig, uint64_t page, uint64_t version)
{
    struct lookup lookup;
    start_lookup(rig, &lookup, page);
    return finish_lookup(rig, &lookup, version);
}

static uint64_t count_found(struct cache_rig *rig, uint64_t first, uint64_t count)
{
    uint64_t found = 0;
    for (uint64_t page = first; page < first + count; page++)
        found += finds(rig, page, 0);
    return found;
}

TEST(a_page_is_found_from_the_moment_it_is_kept_until_it_is_forgotten)
{
    struct cache_rig *rig = new_rig();
    assert_false(finds(rig, 0, 0));
    keep(rig, 0, 0, METADATA_MAJOR);
    assert_true(finds(rig, 0, 0));
    run_loop_for(rig->loop, SECOND);
    assert_true(finds(rig, 0, 0));
    struct cache_status status = cache_rig_status(rig);
    assert_int_equal(status.metadata_bytes, BLOCK_BYTES);
    assert_int_equal(status.metadata_hit_pages, 2);
    assert_int_equal(status.metadata_miss_pages, 1);
    assert_int_equal(status.cached_bytes + status.hit_blocks + status.miss_blocks, 0);

    assert_false(cache_has_metadata(rig->cache, FIRST_PAGE + (UINT64_C(1) << 40)));
    cache_forget_metadata(rig->cache, FIRST_PAGE);
    assert_false(finds(rig, 0, 0));
    assert_int_equal(cache_rig_status(rig).metadata_bytes, 0);
    cache_rig_free(rig);
}

TEST(a_read_under_way_never_gives_the_version_before_a_write)
{
    struct cache_rig *rig = new_rig();
    keep_all(rig, 0, 2, METADATA_MAJOR);
    struct lookup rewritten;
    struct lookup forgotten;
    start_lookup(rig, &rewritten, 0);
    start_lookup(rig, &forgotten, 1);
    keep(rig, 0, 1, METADATA_MAJOR);
    cache_forget_metadata(rig->cache, FIRST_PAGE + 1);
    assert_true(finish_lookup(rig, &rewritten, 1));
    assert_false(finish_lookup(rig, &forgotten, 0));
    cache_rig_free(rig);
}

TEST(an_ssd_that_holds_an_older_version_in_a_slot_gives_a_miss)
{
    struct cache_rig *rig = new_rig();
    keep(rig, 0, 1, METADATA_MAJOR);
    run_loop_for(rig->loop, SECOND);
    char older[BLOCK_BYTES];
    fill_blocks(older, 0, 1, 0);
    sim_medium_write(rig->ssd->medium, CHUNK_BYTES, BLOCK_BYTES, older);
    assert_false(finds(rig, 0, 1));
    assert_false(cache_has_metadata(rig->cache, FIRST_PAGE));
    assert_string_equal(cache_rig_status(rig).state, "ok");
    cache_rig_free(rig);
}

TEST(a_failing_or_hung_ssd_gives_misses)
{
    for (int hangs = 0; hangs < 2; hangs++) {
        struct cache_rig *rig = new_rig();
        keep_all(rig, 0, 40, METADATA_MAJOR);
        rig->ssd->fault.reads = !hangs;
        rig->ssd->max_delay = hangs ? 1000000 * SECOND : 0;
        uint64_t start = loop_now(rig->loop);
        assert_int_equal(count_found(rig, 0, 40), 0);
        assert_in_range((loop_now(rig->loop) - start) / SECOND, 0, WATCHDOG_SECONDS);
        assert_string_equal(cache_rig_status(rig).state, "failed");
        assert_int_equal(cache_rig_status(rig).metadata_bytes, 0);
        assert_false(cache_wants_metadata(rig->cache));
        cache_rig_free(rig);
    }
}

TEST(an_ssd_that_lags_far_behind_loses_its_copy_of_a_page_that_changes)
{
    struct cache_rig *rig = cache_rig_formatted(GIB, &(struct cache_settings){0});
    keep_all(rig, 0, 1, METADATA_MAJOR);
    for (uint64_t page = 1; page < 40 * MIB / BLOCK_BYTES; page++)
        keep(rig, page, 0, METADATA_MAJOR);
    assert_in_range(cache_rig_status(rig).metadata_bytes, 16 * MIB, 32 * MIB + BLOCK_BYTES);
    keep(rig, 0, 1, METADATA_MAJOR);
    assert_false(finds(rig, 0, 1));
    cache_rig_free(rig);
}

static void check_order(void *context, const struct request *request)
{
    uint64_t *next = (uint64_t *)context + request->offset / CHUNK_BYTES;
    if (request->kind == REQUEST_WRITE)
        assert_int_equal(request->offset, *next);
    if (request->kind == REQUEST_WRITE || request->kind == REQUEST_DISCARD)
        *next = request->offset + (request->kind == REQUEST_WRITE ? request->length : 0);
}

/* Returns how many bytes the SSD took for each hundred that were kept. */
static uint64_t rewrite_at_random(uint64_t pages)
{
    struct cache_rig *rig = new_rig();
    uint64_t next_offsets[CHUNKS + 1] = {0};
    rig->ssd->context = next_offsets;
    rig->ssd->observe = check_order;
    keep_all(rig, 0, pages, METADATA_MAJOR);
    AUTO_FREE uint64_t *versions = allocate_zeroed(pages, sizeof(*versions));
    struct random random = {1};
    const uint64_t rewrites = 6000;
    for (uint64_t i = 0; i < rewrites; i++) {
        uint64_t page = random_below(&random, pages);
        keep(rig, page, ++versions[page], METADATA_MAJOR);
        page = random_below(&random, pages);
        assert_true(finds(rig, page, versions[page]));
    }
    struct cache_status status = cache_rig_status(rig);
    assert_int_equal(status.metadata_bytes, pages * BLOCK_BYTES);
    rig->ssd->observe = NULL;
    cache_rig_free(rig);
    return status.written_bytes * 100 / ((pages + rewrites) * BLOCK_BYTES);
}

TEST(pages_that_keep_changing_all_stay_in_chunks_that_are_written_in_order_with_little_wear)
{
    assert_in_range(rewrite_at_random(SHARE_PAGES / 4), 100, 140);
    assert_in_range(rewrite_at_random(SHARE_PAGES * 7 / 10), 100, 240);
}

static uint64_t read_data(struct cache_rig *rig, uint32_t blocks)
{
    uint64_t hits = 0;
    for (uint32_t block = 0; block < blocks; block++)
        hits += cache_rig_read(rig, 0, block * 7 % blocks, 1);
    return hits;
}

TEST(metadata_displaces_data_up_to_half_of_the_cache_and_data_never_displaces_it)
{
    struct cache_rig *rig = new_rig();
    cache_rig_store(rig, 0, 4096, 0);
    read_data(rig, 2048);
    keep_all(rig, 0, SHARE_PAGES / 2, METADATA_MAJOR);
    for (int pass = 0; pass < 3; pass++)
        read_data(rig, 4096);
    assert_int_equal(count_found(rig, 0, SHARE_PAGES / 2), SHARE_PAGES / 2);
    assert_true(cache_wants_metadata(rig->cache));

    keep_all(rig, SHARE_PAGES, 4 * SHARE_PAGES, METADATA_MAJOR);
    assert_false(cache_wants_metadata(rig->cache));
    struct cache_status status = cache_rig_status(rig);
    assert_in_range(status.metadata_bytes / BLOCK_BYTES, SHARE_PAGES * 3 / 4, SHARE_PAGES);
    assert_true(status.cached_bytes / BLOCK_BYTES > SHARE_PAGES * 3 / 4);

    struct intent_stream *stream = intent_stream_open(rig->cache);
    cache_rig_add(rig, stream, 0, (struct intent){.sequence = 1, .count = 8});
    assert_true(cache_rig_flush(rig, stream, 0));
    intent_stream_close(stream);
    cache_rig_free(rig);
}

TEST(a_share_that_is_too_small_keeps_the_pages_that_are_read)
{
    struct cache_rig *rig = new_rig();
    keep_all(rig, 0, 10, METADATA_MAJOR);
    for (uint64_t first = 10; first < 4 * SHARE_PAGES; first += 100) {
        assert_int_equal(count_found(rig, 0, 10), 10);
        keep_all(rig, first, 100, METADATA_MAJOR);
    }
    assert_int_equal(count_found(rig, 10, SHARE_PAGES), 0);
    cache_rig_free(rig);
}

TEST(minor_pages_take_little_room_and_yield_it_to_major_ones)
{
    struct cache_rig *rig = new_rig();
    keep_all(rig, 0, 100, METADATA_MAJOR);
    keep_all(rig, 100000, 100 * CHUNK_SLOTS, METADATA_MINOR);
    assert_int_equal(count_found(rig, 0, 100), 100);
    assert_int_equal(count_found(rig, 100000, 100 * CHUNK_SLOTS), CHUNKS / 16 * CHUNK_SLOTS);
    keep_all(rig, 100, SHARE_PAGES * 9 / 10 - 100, METADATA_MAJOR);
    assert_int_equal(count_found(rig, 0, SHARE_PAGES * 9 / 10), SHARE_PAGES * 9 / 10);
    cache_rig_free(rig);
}

TEST(the_smallest_cache_keeps_metadata_too)
{
    struct cache_rig *rig = cache_rig_formatted(5 * CHUNK_BYTES, &settings);
    for (uint64_t page = 0; page < 200; page++) {
        keep_all(rig, page, 1, METADATA_MAJOR);
        assert_true(finds(rig, page, 0));
        keep_all(rig, 1000 + page, 1, METADATA_MINOR);
    }
    cache_rig_free(rig);
}

static uint64_t restart_with(struct cache_rig *rig, struct disk_state left, struct disk_state found)
{
    cache_label_metadata(rig->cache, left);
    cache_rig_close(rig);
    rig->setup.disk_state = found;
    assert_int_equal(cache_rig_open(rig), 0);
    return cache_rig_status(rig).metadata_bytes / BLOCK_BYTES;
}

TEST(copies_outlive_a_close_only_for_the_very_state_in_which_it_left_the_disk)
{
    const struct disk_state left = {7, 20};
    const struct disk_state others[] = {{7, 21}, {8, 20}, {0, 0}};
    for (size_t i = 0; i < ARRAY_SIZE(others); i++) {
        struct cache_rig *rig = new_rig();
        keep_all(rig, 0, 100, METADATA_MAJOR);
        keep_all(rig, 100, 20, METADATA_MINOR);
        keep(rig, 0, 1, METADATA_MAJOR);
        cache_forget_metadata(rig->cache, FIRST_PAGE + 1);
        assert_int_equal(restart_with(rig, left, left), 119);
        assert_true(finds(rig, 0, 1));
        assert_int_equal(count_found(rig, 1, 119), 118);
        assert_int_equal(restart_with(rig, left, others[i]), 0);
        assert_int_equal(cache_rig_status(rig).cached_bytes, 0);
        cache_rig_free(rig);
    }
}

TEST(copies_from_an_earlier_run_are_verified_and_can_all_be_given_up)
{
    const struct disk_state left = {7, 20};
    struct cache_rig *rig = new_rig();
    keep_all(rig, 0, 100, METADATA_MAJOR);
    assert_int_equal(restart_with(rig, left, left), 100);
    sim_medium_flip_bit(rig->ssd->medium, CHUNK_BYTES + 100, 0);
    assert_int_equal(count_found(rig, 0, 100), 99);
    cache_forget_all_metadata(rig->cache);
    assert_int_equal(count_found(rig, 0, 100), 0);
    keep_all(rig, 0, SHARE_PAGES * 9 / 10, METADATA_MAJOR);
    assert_int_equal(count_found(rig, 0, SHARE_PAGES), SHARE_PAGES * 9 / 10);
    cache_rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_page_is_found_from_the_moment_it_is_kept_until_it_is_forgotten),
        cmocka_unit_test(a_read_under_way_never_gives_the_version_before_a_write),
        cmocka_unit_test(an_ssd_that_holds_an_older_version_in_a_slot_gives_a_miss),
        cmocka_unit_test(a_failing_or_hung_ssd_gives_misses),
        cmocka_unit_test(an_ssd_that_lags_far_behind_loses_its_copy_of_a_page_that_changes),
        cmocka_unit_test(
            pages_that_keep_changing_all_stay_in_chunks_that_are_written_in_order_with_little_wear),
        cmocka_unit_test(
            metadata_displaces_data_up_to_half_of_the_cache_and_data_never_displaces_it),
        cmocka_unit_test(a_share_that_is_too_small_keeps_the_pages_that_are_read),
        cmocka_unit_test(minor_pages_take_little_room_and_yield_it_to_major_ones),
        cmocka_unit_test(the_smallest_cache_keeps_metadata_too),
        cmocka_unit_test(copies_outlive_a_close_only_for_the_very_state_in_which_it_left_the_disk),
        cmocka_unit_test(copies_from_an_earlier_run_are_verified_and_can_all_be_given_up),
    };
    return RUN_TESTS(tests);
}
