#include "common/memory.h"
#include "tests/support/cache_rig.h"
#include "tests/support/unit.h"

#include <stdlib.h>

#define CHUNK_BYTES (64 * KIB)
#define CHUNK_SLOTS 15
#define CACHE_BYTES (4 * MIB)
#define STORED_BLOCKS 4096
#define DISTANCE 100000
#define HOUR (3600 * SECOND)

static const struct cache_settings settings = {.chunk_bytes = CHUNK_BYTES};

struct block_lookup {
    struct block_read read;
    uint64_t checksum;
    bool finished;
};

static struct cache_rig *new_rig(void)
{
    struct cache_rig *rig = cache_rig_formatted(CACHE_BYTES, &settings);
    cache_rig_store(rig, 0, STORED_BLOCKS, 0);
    return rig;
}

static uint64_t checksum_of(const struct cache_rig *rig, uint64_t block)
{
    char data[BLOCK_BYTES];
    fill_blocks(data, block, 1, 0);
    return checksum_keyed(&rig->secret, data, BLOCK_BYTES);
}

static void copy(struct cache_rig *rig, uint64_t block)
{
    char data[BLOCK_BYTES];
    fill_blocks(data, block, 1, 0);
    sim_medium_write(rig->disk->medium, (block + DISTANCE) * BLOCK_BYTES, BLOCK_BYTES, data);
}

static void move(struct cache_rig *rig, uint64_t first, uint64_t count)
{
    for (uint64_t block = first; block < first + count; block++) {
        copy(rig, block);
        cache_follow(rig->cache, block, block + DISTANCE, checksum_of(rig, block));
    }
}

static void note_finished(struct block_read *read)
{
    CONTAINER_OF(read, struct block_lookup, read)->finished = true;
}

static void start_lookup(struct cache_rig *rig, struct block_lookup *lookup, uint64_t block,
                         uint64_t distance)
{
    *lookup = (struct block_lookup){
        .read = {.guest = rig->guests[0],
                 .address = block + distance,
                 .count = 1,
                 .checksums = &lookup->checksum,
                 .data = allocate_io_buffer(BLOCK_BYTES),
                 .done = note_finished},
        .checksum = checksum_of(rig, block),
    };
    cache_read(rig->cache, &lookup->read);
}

static void finish_lookup(struct cache_rig *rig, struct block_lookup *lookup)
{
    loop_run_until(rig->loop, &lookup->finished);
    assert_true(lookup->read.verified);
    free(lookup->read.data);
}

static uint64_t count_hits(struct cache_rig *rig, uint64_t first, uint64_t count, uint64_t distance)
{
    uint64_t hits = cache_rig_status(rig).hit_blocks;
    for (uint64_t block = first; block < first + count; block++) {
        struct block_lookup lookup;
        start_lookup(rig, &lookup, block, distance);
        finish_lookup(rig, &lookup);
    }
    return cache_rig_status(rig).hit_blocks - hits;
}

TEST(moved_blocks_are_hits_at_once_and_after_a_restart_for_one_summary_a_chunk)
{
    struct cache_rig *rig = new_rig();
    cache_rig_read(rig, 0, 0, 20 * CHUNK_SLOTS);
    run_loop_for(rig->loop, 3 * SECOND);
    uint64_t written = rig->ssd->bytes[REQUEST_WRITE];
    move(rig, 0, STORED_BLOCKS);
    assert_int_equal(count_hits(rig, 0, 20 * CHUNK_SLOTS, DISTANCE), 20 * CHUNK_SLOTS);
    assert_int_equal(rig->ssd->bytes[REQUEST_WRITE], written);

    cache_rig_close(rig);
    assert_int_equal(rig->ssd->bytes[REQUEST_WRITE], written + 20 * BLOCK_BYTES);
    assert_int_equal(cache_rig_open(rig), 0);
    assert_int_equal(count_hits(rig, 0, 20 * CHUNK_SLOTS, DISTANCE), 20 * CHUNK_SLOTS);
    cache_rig_free(rig);
}

TEST(a_power_cut_costs_only_the_pages_that_moved_lately)
{
    struct cache_rig *rig = new_rig();
    cache_rig_read(rig, 0, 0, 50 * CHUNK_SLOTS);
    move(rig, 0, 40 * CHUNK_SLOTS);
    run_loop_for(rig->loop, HOUR);
    move(rig, 40 * CHUNK_SLOTS, 10 * CHUNK_SLOTS);

    struct cache_rig *next =
        cache_rig_new(sim_device_cut_power(rig->ssd, &(struct random){1}), &settings);
    for (uint64_t block = 0; block < 50 * CHUNK_SLOTS; block++)
        copy(next, block);
    assert_int_equal(cache_rig_open(next), 0);
    assert_int_equal(count_hits(next, 0, 50 * CHUNK_SLOTS, DISTANCE), 40 * CHUNK_SLOTS);
    cache_rig_free(next);
    cache_rig_free(rig);
}

static uint64_t run_skewed_load(struct cache_rig *rig, struct random *random, uint64_t reads,
                                uint64_t distance)
{
    uint64_t hits = 0;
    for (uint64_t i = 0; i < reads; i++) {
        uint64_t span = random_chance(random, 70) ? 700 : STORED_BLOCKS;
        hits += count_hits(rig, random_below(random, span), 1, distance);
    }
    return hits;
}

TEST(the_hit_rate_of_a_full_cache_is_the_same_after_every_block_has_moved)
{
    uint64_t hits[2];
    for (uint64_t moves = 0; moves < 2; moves++) {
        struct cache_rig *rig = new_rig();
        struct random random = {1};
        run_skewed_load(rig, &random, 12000, 0);
        move(rig, 0, moves * STORED_BLOCKS);
        hits[moves] = run_skewed_load(rig, &random, 2000, moves * DISTANCE);
        cache_rig_free(rig);
    }
    assert_true(hits[0] > 1000);
    assert_in_range(hits[1], hits[0] * 98 / 100, hits[0] * 102 / 100);
}

TEST(a_block_that_was_missed_before_it_moved_is_admitted_at_its_next_miss)
{
    struct cache_settings larc = {.chunk_bytes = CHUNK_BYTES, .replacement = REPLACEMENT_LARC};
    struct cache_rig *rig = cache_rig_formatted(CACHE_BYTES, &larc);
    cache_rig_store(rig, 0, 20, 0);
    cache_rig_read(rig, 0, 0, 20);
    assert_int_equal(cache_rig_status(rig).cached_bytes, 0);
    move(rig, 0, 20);
    assert_int_equal(count_hits(rig, 0, 20, DISTANCE), 0);
    assert_int_equal(count_hits(rig, 0, 20, DISTANCE), 20);
    cache_rig_free(rig);
}

TEST(a_page_in_the_ram_buffer_follows_its_block)
{
    struct cache_rig *rig = new_rig();
    run_skewed_load(rig, &(struct random){1}, 6000, 0);
    cache_rig_store(rig, STORED_BLOCKS, 1, 0);
    assert_int_equal(count_hits(rig, STORED_BLOCKS, 1, 0), 0);
    move(rig, STORED_BLOCKS, 1);
    uint64_t ssd_reads = rig->ssd->requests[REQUEST_READ];
    assert_int_equal(count_hits(rig, STORED_BLOCKS, 1, DISTANCE), 1);
    assert_int_equal(rig->ssd->requests[REQUEST_READ], ssd_reads);
    cache_rig_free(rig);
}

TEST(reads_under_way_leave_a_moving_block_cached_once_under_its_new_address)
{
    struct cache_rig *rig = new_rig();
    count_hits(rig, 0, 1, 0);
    run_loop_for(rig->loop, 3 * SECOND);
    struct block_lookup lookups[4];
    start_lookup(rig, &lookups[0], 0, 0);
    start_lookup(rig, &lookups[1], 1, 0);
    start_lookup(rig, &lookups[2], 1, 0);
    move(rig, 0, 2);
    start_lookup(rig, &lookups[3], 1, DISTANCE);
    for (size_t i = 0; i < ARRAY_SIZE(lookups); i++)
        finish_lookup(rig, &lookups[i]);
    assert_int_equal(count_hits(rig, 0, 2, DISTANCE), 2);
    assert_int_equal(rig->disk->requests[REQUEST_READ], 2);
    assert_int_equal(cache_rig_status(rig).cached_bytes, 2 * BLOCK_BYTES);
    cache_rig_free(rig);
}

TEST(a_block_that_was_read_at_both_addresses_keeps_one_page)
{
    struct cache_rig *rig = new_rig();
    copy(rig, 0);
    count_hits(rig, 0, 1, 0);
    count_hits(rig, 0, 1, DISTANCE);
    move(rig, 0, 1);
    assert_int_equal(cache_rig_status(rig).cached_bytes, BLOCK_BYTES);
    assert_int_equal(count_hits(rig, 0, 1, DISTANCE), 1);
    cache_rig_free(rig);
}

static int count_intent(void *context, const struct intent *intent)
{
    *(uint64_t *)context += blocks_match(intent->data, intent->block, 1, intent->sequence);
    return 0;
}

TEST(no_summary_is_rewritten_over_a_chunk_that_holds_flushed_writes_by_now)
{
    struct cache_rig *rig = new_rig();
    for (uint64_t block = 0; block < 63 * CHUNK_SLOTS; block += CHUNK_SLOTS)
        cache_rig_read(rig, 0, block, CHUNK_SLOTS);
    move(rig, 0, 63 * CHUNK_SLOTS);
    struct intent_stream *stream = intent_stream_open(rig->cache);
    uint64_t sequence = 0;
    for (int round = 0; round < 4; round++) {
        for (int i = 0; i < 14; i++)
            cache_rig_add(rig, stream, 0, (struct intent){.sequence = ++sequence, .count = 1});
        assert_true(cache_rig_flush(rig, stream, 0));
    }
    run_loop_for(rig->loop, HOUR);
    intent_stream_close(stream);
    cache_rig_close(rig);

    assert_int_equal(cache_rig_open(rig), 0);
    uint64_t intact = 0;
    struct replay_order order = {.apply = count_intent, .context = &intact};
    assert_int_equal(cache_replay(rig->cache, &order, &rig->error), 0);
    assert_int_equal(intact, sequence);
    cache_rig_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(moved_blocks_are_hits_at_once_and_after_a_restart_for_one_summary_a_chunk),
        cmocka_unit_test(a_power_cut_costs_only_the_pages_that_moved_lately),
        cmocka_unit_test(the_hit_rate_of_a_full_cache_is_the_same_after_every_block_has_moved),
        cmocka_unit_test(a_block_that_was_missed_before_it_moved_is_admitted_at_its_next_miss),
        cmocka_unit_test(a_page_in_the_ram_buffer_follows_its_block),
        cmocka_unit_test(reads_under_way_leave_a_moving_block_cached_once_under_its_new_address),
        cmocka_unit_test(a_block_that_was_read_at_both_addresses_keeps_one_page),
        cmocka_unit_test(no_summary_is_rewritten_over_a_chunk_that_holds_flushed_writes_by_now),
    };
    return RUN_TESTS(tests);
}
