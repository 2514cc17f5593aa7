#include "tests/support/pool_damage.h"

TEST(a_flipped_bit_fails_that_block_alone_until_it_is_written_again)
{
    struct pool_rig *rig = stocked_pool();
    sim_medium_flip_bit(rig->disk.medium, find_on_disk(rig, 501) + 9, 0);
    assert_ok(read_from(rig, "a", 0, 500, 1));
    assert_int_equal(read_from(rig, "a", 500, 1, 501), -EIO);
    assert_ok(read_from(rig, "a", 501, 499, 502));
    assert_int_equal(pool_rig_status(rig).checksum_errors, 1);
    assert_says(captured_log(), "volume a at byte 2048000");

    restart(rig);
    assert_ok(write_to(rig, "a", 0, STORED, 1));
    assert_int_equal(used_blocks(rig), STORED);
    restart(rig);
    assert_ok(read_from(rig, "a", 0, STORED, 1));
    assert_ok(read_from(rig, "b", 0, STORED, 1));
    check_and_free(rig);
}

TEST(a_scrub_names_corrupt_and_unreadable_blocks_in_every_volume)
{
    struct pool_rig *rig = stocked_pool();
    uint64_t before = rig->disk.device->bytes[REQUEST_READ];
    const struct root_page *root = txn_root(rig->pool->txn);
    uint64_t pages = ROOT_COPIES + root->page_blocks + root->opened_segments * (1 + SUMMARY_PAGES);
    struct losses losses = scrub(rig);
    assert_string_equal(losses.text, "");
    assert_int_equal(losses.scrub.progress.done_bytes, losses.scrub.progress.total_bytes);
    assert_in_range((rig->disk.device->bytes[REQUEST_READ] - before) / BLOCK_BYTES - pages, STORED,
                    STORED + 10);

    sim_medium_flip_bit(rig->disk.medium, find_on_disk(rig, 11), 0);
    rig->disk.device->fault = (struct sim_fault){
        .reads = true, .offset = find_on_disk(rig, 701), .length = (uint64_t)2 * BLOCK_BYTES};
    losses = scrub(rig);
    assert_string_equal(losses.text, "a 10+1;a 700+2;b 10+1;b 700+2;");
    check_and_free(rig);
}

TEST(a_damaged_superblock_is_refused_and_repaired_from_its_spare)
{
    struct pool_rig *rig = stocked_pool();
    close_and_damage(rig, SUPERBLOCK_ADDRESS);
    assert_refused_untouched(rig, "superblock");
    assert_string_equal(repair(rig).text, "");
    assert_intact_and_free(rig);
}

static void set_in_superblock(struct pool_rig *rig, size_t offset, uint64_t value)
{
    struct superblock superblock;
    sim_medium_read(rig->disk.medium, 0, BLOCK_BYTES, &superblock);
    memcpy((uint8_t *)&superblock + offset, &value, sizeof(value));
    seal_superblock(&superblock);
    sim_medium_write(rig->disk.medium, 0, BLOCK_BYTES, &superblock);
}

TEST(a_newer_format_or_an_unknown_feature_is_refused)
{
    struct pool_rig *rig = stocked_pool();
    assert_ok(pool_rig_close(rig));
    set_in_superblock(rig, offsetof(struct superblock, version), POOL_VERSION + 1);
    assert_refused_untouched(rig, "format version 2");
    set_in_superblock(rig, offsetof(struct superblock, version), POOL_VERSION);
    set_in_superblock(rig, offsetof(struct superblock, required_features), 0x40);
    assert_refused_untouched(rig, "features (0x40)");
    pool_rig_free(rig);
}

TEST(a_truncated_device_is_refused)
{
    struct pool_rig *rig = stocked_pool();
    assert_ok(pool_rig_close(rig));
    const uint64_t sizes[] = {50 * MIB, MIB, BLOCK_BYTES};
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
        rig->disk.device->stage.size = sizes[i];
        assert_refused_untouched(rig, "truncated");
    }
    pool_rig_free(rig);
}

TEST(either_twin_or_checkpoint_record_may_be_damaged)
{
    for (size_t i = 0; i < 6; i++) {
        struct pool_rig *rig = stocked_pool();
        const struct pool *pool = rig->pool;
        const uint64_t addresses[] = {CHECKPOINT_ADDRESS,
                                      SPARE_CHECKPOINT_ADDRESS,
                                      pool->backing.layout.root_address,
                                      pool->backing.layout.root_address + 1,
                                      txn_root(pool->txn)->first_catalog_page[0],
                                      txn_root(pool->txn)->first_catalog_page[1]};
        close_and_damage(rig, addresses[i]);
        assert_ok(pool_rig_open(rig));
        assert_intact_and_free(rig);
    }
}

TEST(damaged_counts_usage_and_summaries_are_rebuilt)
{
    for (size_t i = 0; i < 3; i++) {
        struct pool_rig *rig = stocked_pool();
        const struct layout *layout = &rig->pool->backing.layout;
        const uint64_t addresses[] = {count_page_address(layout, 1), usage_page_address(layout, 1),
                                      summary_page_address(layout, (struct segment_offset){1, 0})};
        close_and_damage(rig, addresses[i]);
        assert_int_equal(pool_rig_check(rig), 1);
        assert_ok(pool_rig_open(rig));
        assert_ok(read_from(rig, "a", 0, STORED, 1));
        assert_ok(pool_rig_close(rig));
        assert_string_equal(repair(rig).text, "");
        assert_intact_and_free(rig);
    }
}

/* Closes the pool. */
static void set_count(struct pool_rig *rig, struct segment_offset place, uint32_t count)
{
    uint64_t address = count_page_address(&rig->pool->backing.layout, place.segment);
    assert_ok(pool_rig_close(rig));
    struct metadata_block block;
    read_page(rig, address, &block);
    block.payload.words[place.index] = (block.payload.words[place.index] & ~COUNT_MAX) | count;
    forge_block(rig, address, &block);
}

TEST(a_wrong_count_with_a_good_checksum_is_found)
{
    struct pool_rig *rig = stocked_pool();
    set_count(rig, (struct segment_offset){1, 5}, 2);
    assert_int_equal(pool_rig_check(rig), 1);
    repair(rig);
    assert_intact_and_free(rig);
}

/* Segments 2 to 10 have been used, and are empty. A group has four. */
static struct pool_rig *pool_with_empty_segments(void)
{
    struct pool_rig *rig = stocked_pool();
    assert_ok(pool_rig_create(rig, "c", GIB));
    assert_ok(write_to(rig, "c", 0, (uint64_t)8 * SEGMENT_BLOCKS, 10000));
    assert_ok(pool_rig_delete(rig, "c"));
    assert_ok(pool_rig_create(rig, "c", GIB));
    restart(rig);
    assert_int_equal(rig->pool->backing.layout.group_segments, 4);
    assert_int_equal(txn_root(rig->pool->txn)->opened_segments, 11);
    return rig;
}

TEST(new_data_goes_around_damaged_bookkeeping)
{
    for (size_t i = 0; i < 4; i++) {
        struct pool_rig *rig = pool_with_empty_segments();
        const struct layout *layout = &rig->pool->backing.layout;
        const uint64_t addresses[] = {count_page_address(layout, 2), usage_page_address(layout, 4),
                                      usage_page_address(layout, 8)};
        if (i < ARRAY_SIZE(addresses))
            close_and_damage(rig, addresses[i]);
        else
            set_count(rig, (struct segment_offset){2, 5}, (uint32_t)USE_PRIVATE << USE_SHIFT | 1);
        assert_ok(pool_rig_open(rig));
        uint64_t count = (uint64_t)(i == 2 ? 5 : 8) * SEGMENT_BLOCKS + 500;
        assert_ok(write_to(rig, "c", 0, count, 30000));
        assert_says(captured_log(), "--repair");
        assert_ok(pool_rig_close(rig));
        assert_string_equal(repair(rig).text, "");
        assert_ok(read_from(rig, "c", 0, count, 30000));
        assert_intact_and_free(rig);
    }
}

TEST(space_that_was_unreadable_for_a_while_is_used_again)
{
    struct pool_rig *rig = pool_with_empty_segments();
    uint64_t room = space_available(rig->pool->space) - 100;
    rig->disk.device->fault = (struct sim_fault){
        .reads = true,
        .offset = count_page_address(&rig->pool->backing.layout, 2) * BLOCK_BYTES,
        .length = BLOCK_BYTES,
    };
    assert_int_equal(write_to(rig, "c", 0, room, 30000), -EIO);
    assert_ok(read_from(rig, "c", 0, room - (uint64_t)2 * SEGMENT_BLOCKS, 30000));
    rig->disk.device->fault = (struct sim_fault){0};
    run_loop_for(rig->loop, 10 * SECOND);
    assert_ok(write_to(rig, "c", 0, room, 30000));
    assert_ok(read_from(rig, "c", 0, room, 30000));
    check_and_free(rig);
}

TEST(a_damaged_leaf_loses_its_range_in_every_volume_that_shares_it)
{
    struct pool_rig *rig = stocked_pool();
    close_and_damage(rig, leaf_address(rig, "a", 300));
    assert_ok(pool_rig_open(rig));
    assert_int_equal(read_from(rig, "a", 300, 1, 301), -EIO);
    assert_int_equal(write_to(rig, "a", 300, 1, 301), -EIO);
    assert_string_equal(scrub(rig).text, "a 254+254;b 254+254;");
    assert_ok(pool_rig_close(rig));

    assert_string_equal(repair(rig).text, "a 254+254;b 254+254;");
    assert_int_equal(used_blocks(rig), STORED - 254);
    assert_ok(read_from(rig, "b", 0, 254, 1));
    assert_ok(read_from(rig, "b", 254, 254, 0));
    assert_ok(read_from(rig, "b", 508, STORED - 508, 509));
    check_and_free(rig);
}

TEST(a_count_that_reaches_its_limit_stays_there_and_keeps_the_block)
{
    struct pool_rig *rig = stocked_pool();
    struct segment_offset place;
    assert_true(find_segment_offset(&rig->pool->backing.layout, find_on_disk(rig, 1) / BLOCK_BYTES,
                                    &place));
    set_count(rig, place, COUNT_MAX - 1);
    assert_ok(pool_rig_open(rig));
    for (uint64_t i = 0; i < 5; i++)
        assert_ok(write_to(rig, "a", (i + 1) * STORED, STORED, 1));
    assert_int_equal(used_blocks(rig), STORED);
    assert_ok(pool_rig_delete(rig, "a"));
    assert_ok(read_from(rig, "b", 0, STORED, 1));
    assert_ok(pool_rig_delete(rig, "b"));
    assert_int_equal(used_blocks(rig), 1);
    check_and_free(rig);
}

TEST(a_map_that_points_past_the_device_fails_its_range_and_can_be_deleted)
{
    struct pool_rig *rig = stocked_pool();
    assert_ok(pool_rig_create(rig, "c", 2 * MIB));
    assert_ok(write_to(rig, "c", 0, 300, 1));
    uint64_t root = volume_entry(pool_find_volume(rig->pool, "c"))->map.record->root.address;
    assert_ok(pool_rig_close(rig));
    struct metadata_block block;
    read_page(rig, root, &block);
    block.payload.entries[0].address = ADDRESS_MASK;
    forge_block(rig, root, &block);
    assert_ok(pool_rig_open(rig));
    assert_int_equal(read_from(rig, "c", 0, 1, 1), -EIO);
    assert_ok(read_from(rig, "c", 299, 1, 300));
    struct awaited_call awaited = awaited_call();
    pool_delete_volume(rig->pool, "c", &awaited.call);
    assert_ok(pool_rig_await(rig, &awaited));
    run_loop_for(rig->loop, SECOND);
    assert_ok(pool_rig_close(rig));
    repair(rig);
    assert_intact_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_flipped_bit_fails_that_block_alone_until_it_is_written_again),
        cmocka_unit_test(a_scrub_names_corrupt_and_unreadable_blocks_in_every_volume),
        cmocka_unit_test(a_damaged_superblock_is_refused_and_repaired_from_its_spare),
        cmocka_unit_test(a_newer_format_or_an_unknown_feature_is_refused),
        cmocka_unit_test(a_truncated_device_is_refused),
        cmocka_unit_test(either_twin_or_checkpoint_record_may_be_damaged),
        cmocka_unit_test(damaged_counts_usage_and_summaries_are_rebuilt),
        cmocka_unit_test(a_wrong_count_with_a_good_checksum_is_found),
        cmocka_unit_test(new_data_goes_around_damaged_bookkeeping),
        cmocka_unit_test(space_that_was_unreadable_for_a_while_is_used_again),
        cmocka_unit_test(a_damaged_leaf_loses_its_range_in_every_volume_that_shares_it),
        cmocka_unit_test(a_count_that_reaches_its_limit_stays_there_and_keeps_the_block),
        cmocka_unit_test(a_map_that_points_past_the_device_fails_its_range_and_can_be_deleted),
    };
    return RUN_TESTS(tests);
}
