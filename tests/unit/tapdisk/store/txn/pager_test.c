/* Dirty pages that shrink to deltas, and pages that are fetched in spans. */
#include "tests/support/sparse_leaves.h"

#define LEAVES 2000

/* It has room for about 400 whole pages. */
static struct sparse_leaves small_pager(void)
{
    return sparse_leaves_new(LEAVES, GIB, 2 * MIB + 512 * KIB);
}

static bool is_delta(struct sparse_leaves *leaves, uint64_t address)
{
    return !pager_find(txn_of(leaves), address) && pager_find_dirt(txn_of(leaves), address);
}

static void write_all_from(struct sparse_leaves *leaves, uint32_t first)
{
    for (uint32_t i = first; i < leaves->count; i++)
        write_leaf(leaves, i);
}

TEST(more_pages_can_be_dirty_than_fit_in_memory_also_through_a_power_cut)
{
    struct sparse_leaves leaves = small_pager();
    uint64_t checkpoint = leaves.rig->pool->backing.record.number;
    write_all_from(&leaves, 0);
    write_all_from(&leaves, LEAVES / 2);
    commit(&leaves);
    assert_int_equal(leaves.rig->pool->backing.record.number, checkpoint);
    for (int life = 0; life < 2; life++) {
        const struct pager *pager = &txn_of(&leaves)->pager;
        assert_in_range(pager->dirty_count, LEAVES, 2 * LEAVES);
        assert_in_range(pager->count + pager->deltas.bytes / sizeof(struct page), 1,
                        pager->capacity + 1);
        assert_in_range(pager->capacity, 1, LEAVES / 4);
        cut_power_and_open(&leaves);
    }
    sparse_leaves_verify_and_free(&leaves);
}

TEST(deltas_are_completed_by_long_reads)
{
    struct sparse_leaves leaves = small_pager();
    write_all_from(&leaves, 0);
    uint64_t reads = leaves.rig->disk.device->requests[REQUEST_READ];
    drain(&leaves);
    assert_in_range(leaves.rig->disk.device->requests[REQUEST_READ] - reads, 1, LEAVES / 20);
    sparse_leaves_verify_and_free(&leaves);
}

TEST(a_lost_write_under_a_delta_is_noticed)
{
    struct sparse_leaves leaves = small_pager();
    struct metadata_block old;
    uint64_t address = address_of_leaf(&leaves, 0);
    read_page(leaves.rig, address, &old);
    write_leaf(&leaves, 0);
    drain(&leaves);
    sim_medium_write(leaves.rig->disk.medium, address * BLOCK_BYTES, BLOCK_BYTES, &old);
    assert_ok(write_to(leaves.rig, "a", 1, 1, 1000000));
    write_all_from(&leaves, 1);
    assert_true(is_delta(&leaves, address));
    assert_int_equal(read_leaf(&leaves, 0), -EIO);
    assert_says(captured_log(), "lost a write");
    sparse_leaves_free(&leaves);
}

static uint64_t created_page(struct sparse_leaves *leaves)
{
    LIST_EACH (link, &txn_of(leaves)->pager.dirty) {
        const struct dirt *dirt = CONTAINER_OF(link, struct dirt, link);
        struct segment_offset place;
        if (dirt->starts_zeroed &&
            find_segment_offset(&leaves->rig->pool->backing.layout, dirt->address, &place))
            return dirt->address;
    }
    return 0;
}

/* Its home block holds something else. */
TEST(a_page_that_was_never_at_home_returns_from_its_delta_alone)
{
    struct sparse_leaves leaves = small_pager();
    discard_leaf(&leaves, 0);
    write_leaf(&leaves, 0);
    write_all_from(&leaves, 1);
    assert_true(is_delta(&leaves, created_page(&leaves)));
    assert_ok(read_leaf(&leaves, 0));
    sparse_leaves_verify_and_free(&leaves);
}

TEST(deltas_are_given_up_where_pages_lie_too_far_apart_to_gain_by_them)
{
    struct sparse_leaves leaves = small_pager();
    set_seek_bytes(&leaves, 8 * KIB);
    for (uint32_t i = 0; i < LEAVES; i += 2)
        write_leaf(&leaves, i);
    drain(&leaves);
    for (uint32_t i = 0; i < LEAVES; i += 2)
        write_leaf(&leaves, i);
    uint64_t reads = leaves.rig->disk.device->requests[REQUEST_READ];
    drain(&leaves);
    assert_in_range(leaves.rig->disk.device->requests[REQUEST_READ] - reads, 0, LEAVES / 100);
    sparse_leaves_verify_and_free(&leaves);
}

TEST(a_pager_that_has_lent_memory_keeps_fewer_pages_and_all_changes)
{
    struct sparse_leaves leaves = small_pager();
    const struct pager *pager = &txn_of(&leaves)->pager;
    write_all_from(&leaves, LEAVES / 2);
    uint64_t lent = pager_lend(txn_of(&leaves), GIB);
    assert_in_range(lent, 256 * KIB, MIB);
    write_all_from(&leaves, 0);
    assert_in_range(pager->count, 1, pager->capacity - lent / sizeof(struct page));
    pager_reclaim(txn_of(&leaves), lent);
    sparse_leaves_verify_and_free(&leaves);
}

TEST(a_fetch_reads_neighbours_and_their_witnesses_in_a_few_requests)
{
    struct sparse_leaves leaves = sparse_leaves_new(LEAVES, GIB, 64 * MIB);
    restart(leaves.rig);
    set_seek_bytes(&leaves, MIB);
    uint64_t addresses[LEAVES / 4];
    for (uint32_t i = 0; i < ARRAY_SIZE(addresses); i++)
        addresses[i] = address_of_leaf(&leaves, LEAVES - 1 - 4 * i);
    uint64_t reads = leaves.rig->disk.device->requests[REQUEST_READ];
    struct page_fetch fetch = {addresses, ARRAY_SIZE(addresses), .done = ignore_fetched};
    fetch_now(&leaves, &fetch);
    assert_in_range(leaves.rig->disk.device->requests[REQUEST_READ] - reads, 8, 12);
    for (size_t i = 0; i < ARRAY_SIZE(addresses); i++)
        assert_non_null(pager_peek(txn_of(&leaves), addresses[i]));
    assert_null(pager_peek(txn_of(&leaves), addresses[0] + 1));
    sparse_leaves_verify_and_free(&leaves);
}

TEST(a_fetch_of_a_block_that_is_no_page_accuses_nothing)
{
    struct sparse_leaves leaves = sparse_leaves_new(10, 64 * MIB, 0);
    uint64_t address = find_on_disk(leaves.rig, leaves.numbers[3]) / BLOCK_BYTES;
    struct page_fetch fetch = {&address, 1, .done = ignore_fetched, .from_disk = true};
    fetch_now(&leaves, &fetch);
    assert_false(pager_knows(txn_of(&leaves), address));
    assert_int_equal(pool_rig_status(leaves.rig).checksum_errors, 0);
    assert_int_equal(pool_rig_status(leaves.rig).damaged_blocks, 0);
    sparse_leaves_verify_and_free(&leaves);
}

static void spoil(struct sparse_leaves *leaves, uint64_t address, struct metadata_block *block)
{
    memset(block, 0x5a, sizeof(*block));
    sim_medium_write(leaves->rig->disk.medium, address * BLOCK_BYTES, BLOCK_BYTES, block);
}

TEST(a_fetch_from_the_disk_mends_the_home_of_a_page_in_memory_but_not_of_a_freed_one)
{
    struct sparse_leaves leaves = sparse_leaves_new(10, 64 * MIB, 0);
    uint64_t addresses[] = {address_of_leaf(&leaves, 3), free_leaf(&leaves, 4)};
    drain(&leaves);
    struct page_fetch fetch = {addresses, 2, .done = ignore_fetched, .from_disk = true};
    fetch_now(&leaves, &fetch);
    assert_non_null(pager_peek(txn_of(&leaves), addresses[1]));
    assert_int_equal(txn_of(&leaves)->pager.dirty_count, 0);

    struct metadata_block spoilt;
    struct metadata_block found;
    spoil(&leaves, addresses[0], &spoilt);
    spoil(&leaves, addresses[1], &spoilt);
    fetch_now(&leaves, &fetch);
    assert_int_equal(pool_rig_status(leaves.rig).checksum_errors, 1);
    restart(leaves.rig);
    read_page(leaves.rig, addresses[1], &found);
    assert_memory_equal(&found, &spoilt, BLOCK_BYTES);
    sparse_leaves_verify_and_free(&leaves);
}

static void scrub_spoilt_leaf_and_cut_power(struct sparse_leaves *leaves, uint64_t address)
{
    struct metadata_block spoilt;
    spoil(leaves, address, &spoilt);
    scrub(leaves->rig);
    assert_int_equal(pool_rig_status(leaves->rig).damaged_blocks, 0);
    cut_power_and_open(leaves);
}

TEST(a_page_that_a_scrub_restored_from_memory_survives_a_power_cut)
{
    struct sparse_leaves leaves = sparse_leaves_new(10, 64 * MIB, 0);
    const struct pool *pool = leaves.rig->pool;
    const struct layout *layout = &pool->backing.layout;
    uint64_t leaf = address_of_leaf(&leaves, 3);
    uint64_t others[] = {layout->root_address,
                         layout->root_address + 1,
                         usage_page_address(layout, 0),
                         count_page_address(layout, 0),
                         pool->catalog.pages[0]->address,
                         pool->catalog.pages[0]->twin->address};
    struct metadata_block spoilt;
    for (size_t i = 0; i < ARRAY_SIZE(others); i++)
        spoil(&leaves, others[i], &spoilt);
    scrub_spoilt_leaf_and_cut_power(&leaves, leaf);
    assert_says(captured_log(), "from memory");
    sparse_leaves_verify_and_free(&leaves);
}

TEST(a_page_that_a_scrub_restored_from_the_cache_survives_a_power_cut)
{
    struct pool_plan plan = {
        .disk_bytes = 64 * MIB,
        .ssd_bytes = 64 * MIB,
        .settings = {.memory = 64 * MIB, .defrag = DEFRAG_OFF, .discard = DISCARD_OFF},
        .disk_timing = &disk_timing,
    };
    struct sparse_leaves leaves = sparse_leaves_on(plan, 10);
    uint64_t address = address_of_leaf(&leaves, 3);
    restart(leaves.rig);
    scrub_spoilt_leaf_and_cut_power(&leaves, address);
    assert_says(captured_log(), "from the cache");
    sparse_leaves_verify_and_free(&leaves);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(more_pages_can_be_dirty_than_fit_in_memory_also_through_a_power_cut),
        cmocka_unit_test(deltas_are_completed_by_long_reads),
        cmocka_unit_test(a_lost_write_under_a_delta_is_noticed),
        cmocka_unit_test(a_page_that_was_never_at_home_returns_from_its_delta_alone),
        cmocka_unit_test(deltas_are_given_up_where_pages_lie_too_far_apart_to_gain_by_them),
        cmocka_unit_test(a_pager_that_has_lent_memory_keeps_fewer_pages_and_all_changes),
        cmocka_unit_test(a_fetch_reads_neighbours_and_their_witnesses_in_a_few_requests),
        cmocka_unit_test(a_fetch_of_a_block_that_is_no_page_accuses_nothing),
        cmocka_unit_test(
            a_fetch_from_the_disk_mends_the_home_of_a_page_in_memory_but_not_of_a_freed_one),
        cmocka_unit_test(a_page_that_a_scrub_restored_from_memory_survives_a_power_cut),
        cmocka_unit_test(a_page_that_a_scrub_restored_from_the_cache_survives_a_power_cut),
    };
    return RUN_TESTS(tests);
}
