/* What a scrub reads, and that it misses no damage and invents none. */
#include "common/memory.h"
#include "tapdisk/store/jobs/scrub_sums.h"
#include "tests/support/assert_near.h"
#include "tests/support/pool_damage.h"
#include "tests/support/timed_pool.h"

static void start_scrub(struct pool *pool, struct losses *losses)
{
    *losses = (struct losses){.scrub = {.call.done = note_scrubbed, .found = scrub_found}};
    pool_scrub(pool, &losses->scrub);
}

/* No two neighbours of the volume are neighbours on the disk. */
static void write_shuffled(struct pool_rig *rig, const char *name, uint64_t blocks)
{
    struct stage *volume = pool_rig_volume(rig, name);
    for (uint64_t i = 0; i < blocks; i++) {
        uint64_t block = i * 2731 % blocks;
        assert_ok(write_blocks(volume, block, 1, (uint32_t)block + 1));
    }
    stage_close(volume);
}

TEST(scattered_and_shared_blocks_are_read_once_at_the_speed_of_the_disk)
{
    uint64_t blocks = 16384;
    struct pool_rig *rig = pool_with_volume((struct pool_plan){
        .disk_bytes = 256 * MIB,
        .settings = {.memory = 128 * MIB, .defrag = DEFRAG_OFF},
        .disk_timing = &disk_timing,
    });
    write_shuffled(rig, "a", blocks);
    assert_ok(pool_rig_create(rig, "copy", GIB));
    assert_ok(write_to(rig, "copy", 7, blocks, 1));
    for (uint32_t night = 0; night < 8; night++) {
        AUTO_FREE char *name = format_string("night%u", night);
        assert_ok(pool_rig_clone(rig, "a", name));
        for (uint32_t block = night; block < blocks; block += NODE_ENTRIES)
            assert_ok(write_to(rig, "a", block, 1, 100000 + block));
    }
    restart(rig);
    double stored = (double)used_blocks(rig) * BLOCK_BYTES;
    uint64_t before = rig->disk.device->bytes[REQUEST_READ];
    uint64_t start = loop_now(rig->loop);
    assert_string_equal(scrub(rig).text, "");
    assert_between((double)(rig->disk.device->bytes[REQUEST_READ] - before) / stored, 1, 1.2);
    assert_between(stored * SECOND / (double)(loop_now(rig->loop) - start), 100e6, 150e6);
    check_and_free(rig);
}

TEST(a_block_is_named_wherever_dedup_has_put_it)
{
    struct pool_rig *rig = stocked_pool();
    assert_ok(pool_rig_create(rig, "c", GIB));
    assert_ok(write_to(rig, "c", 70000, STORED, 1));
    restart(rig);
    assert_int_equal(used_blocks(rig), STORED);
    sim_medium_flip_bit(rig->disk.medium, find_on_disk(rig, 254), 0);
    sim_medium_flip_bit(rig->disk.medium, find_on_disk(rig, 255), 0);
    assert_string_equal(scrub(rig).text, "a 253+2;b 253+2;c 70253+2;");
    assert_int_equal(pool_rig_status(rig).damaged_blocks, 2);
    check_and_free(rig);
}

static void assert_forgery_is_named(struct map_entry (*forge)(struct map_entry entry))
{
    struct pool_rig *rig = stocked_pool();
    assert_ok(write_to(rig, "b", 300, 1, 9000));
    restart(rig);
    uint64_t leaf = leaf_address(rig, "b", 300);
    assert_ok(pool_rig_close(rig));
    struct metadata_block block;
    read_page(rig, leaf, &block);
    block.payload.entries[0] = forge(block.payload.entries[0]);
    forge_block(rig, leaf, &block);
    assert_ok(pool_rig_open(rig));
    assert_string_equal(scrub(rig).text, "b 254+1;");
    pool_rig_free(rig);
}

static struct map_entry with_other_checksum(struct map_entry entry)
{
    entry.checksum++;
    return entry;
}

static struct map_entry with_address_outside(struct map_entry entry)
{
    entry.address = ADDRESS_MASK;
    return entry;
}

TEST(a_wrong_entry_is_found_though_another_map_has_the_block_right)
{
    assert_forgery_is_named(with_other_checksum);
    assert_forgery_is_named(with_address_outside);
}

TEST(a_damaged_page_of_counts_or_fingerprints_is_recorded)
{
    struct pool_rig *rig = stocked_pool();
    struct layout layout = rig->pool->backing.layout;
    struct segment_offset place;
    assert_true(find_segment_offset(&layout, find_on_disk(rig, 1) / BLOCK_BYTES, &place));
    close_and_damage(rig, count_page_address(&layout, place.segment));
    place.index = SEGMENT_BLOCKS - 1;
    sim_medium_flip_bit(rig->disk.medium, summary_page_address(&layout, place) * BLOCK_BYTES, 0);
    assert_ok(pool_rig_open(rig));
    assert_string_equal(scrub(rig).text, "");
    assert_int_equal(pool_rig_status(rig).damaged_blocks, 2);
    pool_rig_free(rig);
}

TEST(a_leaf_that_is_bad_on_the_disk_is_mended_from_the_ssd)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){.ssd_bytes = 32 * MIB});
    assert_ok(write_to(rig, "a", 0, STORED, 1));
    restart(rig);
    assert_ok(read_from(rig, "a", 0, STORED, 1));
    sim_medium_flip_bit(rig->disk.medium, leaf_address(rig, "a", 300) * BLOCK_BYTES + 100, 3);
    assert_string_equal(scrub(rig).text, "");
    check_and_free(rig);
}

TEST(blocks_that_are_used_again_during_a_scrub_raise_no_alarm)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){
        .disk_bytes = 32 * MIB, .settings.defrag = DEFRAG_OFF, .disk_timing = &disk_timing});
    assert_ok(write_to(rig, "a", 0, 4096, 1));
    assert_ok(pool_rig_create(rig, "b", GIB));
    assert_ok(write_to(rig, "b", 0, 10, 5000));
    restart(rig);
    sim_medium_flip_bit(rig->disk.medium, find_on_disk(rig, 5003), 0);
    struct losses losses;
    start_scrub(rig->pool, &losses);
    struct client clients[8]; /* the readers leave the scrub no idle time */
    for (size_t i = 0; i < ARRAY_SIZE(clients); i++) {
        clients[i] = (struct client){.stage = pool_rig_volume(rig, "a"),
                                     .guest = guests_get(rig->guests, "a"),
                                     .kind = i % 2 ? REQUEST_WRITE : REQUEST_READ,
                                     .pattern = CLIENT_RANDOM,
                                     .request_bytes = MIB,
                                     .span_bytes = 16 * MIB,
                                     .random = {i + 1},
                                     .never_flushes = true};
        client_start(&clients[i], UINT64_MAX, 0);
    }
    uint64_t before = rig->disk.device->bytes[REQUEST_WRITE];
    loop_run_until(rig->loop, &losses.scrubbed);
    assert_in_range(rig->disk.device->bytes[REQUEST_WRITE] - before, 64 * MIB, TIB);
    for (size_t i = 0; i < ARRAY_SIZE(clients); i++) {
        client_stop(&clients[i]);
        client_detach(&clients[i]);
    }
    assert_string_equal(losses.text, "b 3+1;");
    assert_int_equal(pool_rig_status(rig).damaged_blocks, 1);
    check_and_free(rig);
}

TEST(scrubs_during_a_defrag_name_the_damage_and_nothing_else)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){
        .disk_bytes = 128 * MIB, .settings.defrag = DEFRAG_OFF, .disk_timing = &disk_timing});
    write_shuffled(rig, "a", 8192);
    assert_ok(pool_rig_clone(rig, "a", "b"));
    restart(rig);
    sim_medium_flip_bit(rig->disk.medium, find_on_disk(rig, 4001), 0);
    struct awaited_call defrag = awaited_call();
    pool_defrag(rig->pool, &defrag.call);
    unsigned scrubs_amid_moves = 0;
    while (!defrag.finished) {
        uint64_t moved = pool_rig_status(rig).moved_bytes;
        assert_string_equal(scrub(rig).text, "a 4000+1;b 4000+1;");
        scrubs_amid_moves += pool_rig_status(rig).moved_bytes > moved;
    }
    assert_true(scrubs_amid_moves > 0);
    assert_string_equal(scrub(rig).text, "a 4000+1;b 4000+1;");
    assert_int_equal(pool_rig_status(rig).damaged_blocks, 1);
    check_and_free(rig);
}

TEST(a_scrub_can_be_cancelled_at_any_instant_and_returns_what_it_borrowed)
{
    struct pool_rig *rig = stocked_pool();
    sim_medium_flip_bit(rig->disk.medium, find_on_disk(rig, 11), 0);
    uint64_t lendable = pager_lend(rig->pool->txn, TIB);
    pager_reclaim(rig->pool->txn, lendable);
    struct losses losses;
    unsigned turns = 0;
    do {
        start_scrub(rig->pool, &losses);
        for (unsigned i = 0; i < turns && !losses.scrubbed; i++)
            loop_turn(rig->loop);
        losses.scrub.cancelled = true;
        loop_run_until(rig->loop, &losses.scrubbed);
        assert_int_equal(pager_lend(rig->pool->txn, TIB), lendable);
        pager_reclaim(rig->pool->txn, lendable);
        turns += 1 + turns / 8;
    } while (losses.scrub.call.result == -ECANCELED);
    assert_ok(losses.scrub.call.result);
    assert_string_equal(losses.text, "a 10+1;b 10+1;");
    check_and_free(rig);
}

static void flip_on(struct stage *device, uint64_t address)
{
    AUTO_FREE uint8_t *block = allocate_io_buffer(BLOCK_BYTES);
    assert_ok(stage_run(device, REQUEST_READ, address * BLOCK_BYTES, BLOCK_BYTES, block));
    block[9] ^= 1;
    assert_ok(stage_run(device, REQUEST_WRITE, address * BLOCK_BYTES, BLOCK_BYTES, block));
}

struct lookup {
    struct volume_map *map;
    uint64_t block;
    uint64_t address;
};

static int look_up(void *context)
{
    struct lookup *lookup = context;
    struct map_run run;
    int result = map_find(lookup->map, lookup->block, &run);
    lookup->address = result ? 0 : run.entries->address;
    return result;
}

TEST(a_pool_of_several_windows_is_scrubbed_whole)
{
    struct timed_pool *timed = timed_pool_new(&(struct timed_pool_spec){
        .disk_timing = &disk_timing, .memory = POOL_MIN_MEMORY, .medium = lean_medium_new(GIB)});
    struct txn *txn = timed->pool->txn;
    uint64_t bytes = 640 * MIB;
    timed_pool_create(timed, "a", bytes, 0);
    struct client client = {.kind = REQUEST_WRITE,
                            .request_bytes = MIB,
                            .span_bytes = bytes,
                            .data = CLIENT_NUMBERED_BLOCKS};
    client_attach(&client, timed, "a");
    client_run_pass(&client);
    client_detach(&client);
    for (uint64_t block = 5; block < bytes / BLOCK_BYTES; block += 50000) {
        struct lookup lookup = {&volume_entry(pool_find_volume(timed->pool, "a"))->map, block, 0};
        assert_ok(op_run_now(txn, look_up, &lookup));
        flip_on(&timed->disk.lean.stage, lookup.address);
    }

    /* With nothing to borrow, a window is about a third of the volume. */
    uint64_t lent = pager_lend(txn, TIB);
    struct losses losses;
    start_scrub(timed->pool, &losses);
    loop_run_until(timed->loop, &losses.scrubbed);
    pager_reclaim(txn, lent);
    assert_string_equal(losses.text, "a 5+1;a 50005+1;a 100005+1;a 150005+1;");
    timed_pool_free(timed);
}

static void count_failure(void *context, uint64_t number)
{
    *(uint64_t *)context += number;
}

/* Returns the sum of the numbers of the groups that fail. */
static uint64_t audit(uint64_t sharers, uint64_t wrong_sharer, unsigned wrong_reads)
{
    struct block_sums sums = {0};
    uint64_t failed = 0;
    while (sums_open(&sums, 1000, 3 * sizeof(struct sum_group))) {
        for (uint64_t i = 0; i < sharers; i++)
            sums_enter(&sums,
                       &(struct map_entry){.address = 700, .checksum = 9 + (i == wrong_sharer)});
        if (sums_next(&sums, 0) == 700) {
            sums_settle(&sums, 700, wrong_reads > 0 ? 8 : 9);
            wrong_reads -= wrong_reads > 0;
        }
        sums_close(&sums, count_failure, &failed);
    }
    sums_destroy(&sums);
    return failed;
}

TEST(the_sums_are_right_for_any_number_of_sharers_and_forgive_one_mismatch)
{
    for (uint64_t sharers = 1; sharers < 800; sharers++) {
        assert_int_equal(audit(sharers, sharers, 0), 0);
        assert_int_equal(audit(sharers, sharers, 1), 0);
        assert_int_equal(audit(sharers, sharers, 2), 700 / SUM_GROUP_BLOCKS);
        assert_int_equal(audit(sharers, sharers / 2, 0), 700 / SUM_GROUP_BLOCKS);
        assert_int_equal(audit(sharers, sharers - 1, 0), 700 / SUM_GROUP_BLOCKS);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(scattered_and_shared_blocks_are_read_once_at_the_speed_of_the_disk),
        cmocka_unit_test(a_block_is_named_wherever_dedup_has_put_it),
        cmocka_unit_test(a_wrong_entry_is_found_though_another_map_has_the_block_right),
        cmocka_unit_test(a_damaged_page_of_counts_or_fingerprints_is_recorded),
        cmocka_unit_test(a_leaf_that_is_bad_on_the_disk_is_mended_from_the_ssd),
        cmocka_unit_test(blocks_that_are_used_again_during_a_scrub_raise_no_alarm),
        cmocka_unit_test(scrubs_during_a_defrag_name_the_damage_and_nothing_else),
        cmocka_unit_test(a_scrub_can_be_cancelled_at_any_instant_and_returns_what_it_borrowed),
        cmocka_unit_test(a_pool_of_several_windows_is_scrubbed_whole),
        cmocka_unit_test(the_sums_are_right_for_any_number_of_sharers_and_forgive_one_mismatch),
    };
    return RUN_TESTS(tests);
}
