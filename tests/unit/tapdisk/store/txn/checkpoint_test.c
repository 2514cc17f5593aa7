/* What checkpoints write, what that costs a hard disk, and how they pace writers. */
#include "tests/support/sparse_leaves.h"

struct disk_watch {
    struct sparse_leaves *leaves;
    uint64_t forbidden; /* an address */
    uint64_t torn;      /* the power is cut as this address is written, and it is left spoilt */
    uint64_t home_writes;
    struct wreck wreck;
};

static void watch_write(void *context, const struct request *request)
{
    struct disk_watch *watch = context;
    struct pool_rig *rig = watch->leaves->rig;
    if (request->kind != REQUEST_WRITE ||
        txn_of(watch->leaves)->checkpointer.state != CHECKPOINT_WRITING_HOME)
        return;
    watch->home_writes++;
    assert_false(watch->forbidden * BLOCK_BYTES - request->offset < request->length);
    if (watch->torn * BLOCK_BYTES - request->offset < request->length) {
        watch->wreck = pool_rig_wreck(rig, CRASH_POWER_CUT);
        sim_medium_write(watch->wreck.disk, watch->torn * BLOCK_BYTES, SECTOR_BYTES,
                         (uint8_t[SECTOR_BYTES]){1});
    }
}

static void drain_watched(struct disk_watch *watch)
{
    struct sim_device *device = watch->leaves->rig->disk.device;
    commit(watch->leaves);
    device->context = watch;
    device->observe = watch_write;
    drain(watch->leaves);
    device->observe = NULL;
}

/* The clean leaves are not in memory. */
static struct sparse_leaves dirty_every_tenth(void)
{
    struct sparse_leaves leaves = sparse_leaves_new(400, GIB, 64 * MIB);
    restart(leaves.rig);
    set_seek_bytes(&leaves, MIB);
    for (uint32_t i = 0; i < leaves.count; i += 10)
        write_leaf(&leaves, i);
    return leaves;
}

TEST(clean_pages_between_dirty_ones_go_home_with_them_and_survive_tearing)
{
    struct sparse_leaves leaves = dirty_every_tenth();
    struct disk_watch watch = {.leaves = &leaves, .torn = address_of_leaf(&leaves, 105)};
    drain_watched(&watch);
    assert_in_range(watch.home_writes, 1, 4);
    assert_non_null(watch.wreck.disk);
    pool_rig_restore(leaves.rig, watch.wreck);
    assert_ok(pool_rig_open(leaves.rig));
    sparse_leaves_verify_and_free(&leaves);
}

TEST(a_freed_block_between_dirty_pages_is_not_written_though_it_reads_as_a_page)
{
    struct sparse_leaves leaves = dirty_every_tenth();
    struct disk_watch watch = {.leaves = &leaves, .forbidden = free_leaf(&leaves, 105)};
    fetch_now(&leaves, &(struct page_fetch){&watch.forbidden, 1, .done = ignore_fetched});
    assert_non_null(pager_peek(txn_of(&leaves), watch.forbidden));
    drain_watched(&watch);
    assert_in_range(watch.home_writes, 2, 5);
    sparse_leaves_verify_and_free(&leaves);
}

TEST(an_outdated_page_between_dirty_ones_is_not_written_as_if_it_were_current)
{
    struct sparse_leaves leaves = dirty_every_tenth();
    struct disk_watch watch = {.leaves = &leaves, .forbidden = address_of_leaf(&leaves, 105)};
    struct metadata_block old;
    read_page(leaves.rig, watch.forbidden, &old);
    write_leaf(&leaves, 105);
    restart(leaves.rig);
    sim_medium_write(leaves.rig->disk.medium, watch.forbidden * BLOCK_BYTES, BLOCK_BYTES, &old);
    write_leaf(&leaves, 100);
    write_leaf(&leaves, 110);
    drain_watched(&watch);
    assert_int_equal(read_leaf(&leaves, 105), -EIO);
    sparse_leaves_free(&leaves);
}

/* As if the last segment had been used and emptied. */
static int touch_last_segment(void *context)
{
    struct txn *txn = context;
    const struct layout *layout = &txn->backing->layout;
    int result = op_admit(txn);
    if (!result)
        page_create(txn, count_page_address(layout, layout->segment_count - 1));
    return result;
}

TEST(a_batch_whose_changes_are_durable_waits_for_no_commit)
{
    struct sparse_leaves leaves = sparse_leaves_new(400, 64 * MIB, 16 * MIB);
    struct txn *txn = txn_of(&leaves);
    set_seek_bytes(&leaves, MIB);
    for (uint32_t i = 0; i < 100; i++)
        write_leaf(&leaves, i);
    commit(&leaves);
    assert_ok(op_run_now(txn, touch_last_segment, txn));
    uint64_t checkpoint = txn->backing->record.number;
    uint64_t position = txn->journal.open_position;
    uint64_t limit = txn->pager.dirty_limit;
    txn->pager.dirty_limit = 0;
    checkpoint_consider(txn);
    txn->pager.dirty_limit = limit;
    while (txn->backing->record.number == checkpoint)
        loop_turn(leaves.rig->loop);
    assert_int_equal(txn->journal.open_position, position);
    commit(&leaves);
    cut_power_and_open(&leaves);
    sparse_leaves_verify_and_free(&leaves);
}

TEST(random_writes_cost_a_hard_disk_little_and_none_waits_for_a_whole_sweep)
{
    enum {
        LEAVES = 8000,
        MOST_WRITES = 200000
    };
    struct sparse_leaves leaves = sparse_leaves_new(LEAVES, 400 * MIB, 128 * MIB);
    struct pool_rig *rig = leaves.rig;
    const struct backing *backing = &rig->pool->backing;
    uint64_t tail = backing->record.journal_tail;
    uint64_t start = loop_now(rig->loop);
    uint64_t longest = 0;
    uint64_t writes = 0;
    for (; backing->record.journal_tail < tail + backing->layout.journal_blocks / 2; writes++) {
        assert_in_range(writes, 0, MOST_WRITES);
        uint64_t before = loop_now(rig->loop);
        write_leaf(&leaves, (uint32_t)random_below(&rig->random, LEAVES));
        longest = max_u64(longest, loop_now(rig->loop) - before);
    }
    assert_in_range(loop_now(rig->loop) - start, 1, writes * 400 * MICROSECOND);
    assert_in_range(longest, 1, 300 * MILLISECOND);
    commit(&leaves);
    cut_power_and_open(&leaves);
    sparse_leaves_verify_and_free(&leaves);
}

TEST(a_stop_leaves_in_the_journal_what_would_take_long_and_a_check_does_not)
{
    struct sparse_leaves leaves = sparse_leaves_new(4000, 128 * MIB, 64 * MIB);
    set_seek_bytes(&leaves, 8 * MIB);
    for (uint32_t i = 0; i < leaves.count; i += 2)
        write_leaf(&leaves, i);
    restart(leaves.rig);
    assert_in_range(txn_of(&leaves)->pager.dirty_count, 100, 4000);
    assert_ok(pool_rig_close(leaves.rig));
    assert_ok(pool_rig_check(leaves.rig));
    assert_ok(pool_rig_open(leaves.rig));
    assert_in_range(txn_of(&leaves)->pager.dirty_count, 0, ROOT_COPIES);
    sparse_leaves_verify_and_free(&leaves);
}

static size_t put_patch(uint8_t *bytes, uint64_t address, enum patch_kind kind, uint64_t first,
                        uint64_t count, uint8_t fill)
{
    uint64_t header = address | (uint64_t)kind << PATCH_KIND_SHIFT |
                      first << PATCH_FIRST_WORD_SHIFT | count << PATCH_WORD_COUNT_SHIFT;
    memcpy(bytes, &header, sizeof(header));
    memset(bytes + sizeof(header), fill, count * sizeof(uint32_t));
    return sizeof(header) + count * sizeof(uint32_t);
}

TEST(a_commit_leaves_out_only_patches_that_a_later_one_replaces)
{
    static const struct {
        uint64_t address;
        enum patch_kind kind;
        uint8_t first;
        uint8_t count;
        bool stays;
    } patches[] = {
        {700, PATCH_WORDS, 2, 2, false}, {701, PATCH_WORDS, 2, 2, true},
        {700, PATCH_ZERO, 0, 0, true},   {700, PATCH_WORDS, 2, 3, true},
        {700, PATCH_WORDS, 2, 2, false}, {700, PATCH_ZERO, 0, 0, true},
        {700, PATCH_WORDS, 3, 2, true},  {700, PATCH_WORDS, 2, 2, true},
    };
    uint8_t bytes[256];
    uint8_t expected[256];
    size_t size = 0;
    size_t kept = 0;
    for (size_t i = 0; i < ARRAY_SIZE(patches); i++) {
        size_t length = put_patch(bytes + size, patches[i].address, patches[i].kind,
                                  patches[i].first, patches[i].count, (uint8_t)i);
        memcpy(expected + kept, bytes + size, length);
        size += length;
        kept += patches[i].stays ? length : 0;
    }
    assert_int_equal(patches_squeeze(bytes, size), kept);
    assert_memory_equal(bytes, expected, kept);
}

TEST(a_pool_shrinks_only_once_its_journal_names_no_block_past_the_end)
{
    struct sparse_leaves leaves = sparse_leaves_new(400, 128 * MIB, 0);
    struct txn *txn = txn_of(&leaves);
    const struct layout *layout = &txn->backing->layout;
    uint64_t segments = layout->segment_count;
    uint64_t far_page = count_page_address(layout, segments - 1);
    for (uint32_t i = 0; i < leaves.count; i++)
        write_leaf(&leaves, i);
    assert_ok(op_run_now(txn, touch_last_segment, txn));
    assert_true(checkpoint_shrink(txn, 4));
    while (txn->backing->record.segment_count != 4)
        loop_turn(leaves.rig->loop);
    assert_false(pager_knows(txn, far_page));
    cut_power_and_open(&leaves);

    txn = txn_of(&leaves);
    assert_int_equal(txn->backing->layout.segment_count, 4);
    assert_true(checkpoint_grow(txn, segments));
    restart(leaves.rig);
    assert_int_equal(txn_of(&leaves)->backing->layout.segment_count, segments);
    sparse_leaves_verify_and_free(&leaves);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(clean_pages_between_dirty_ones_go_home_with_them_and_survive_tearing),
        cmocka_unit_test(
            a_freed_block_between_dirty_pages_is_not_written_though_it_reads_as_a_page),
        cmocka_unit_test(an_outdated_page_between_dirty_ones_is_not_written_as_if_it_were_current),
        cmocka_unit_test(a_batch_whose_changes_are_durable_waits_for_no_commit),
        cmocka_unit_test(random_writes_cost_a_hard_disk_little_and_none_waits_for_a_whole_sweep),
        cmocka_unit_test(a_stop_leaves_in_the_journal_what_would_take_long_and_a_check_does_not),
        cmocka_unit_test(a_commit_leaves_out_only_patches_that_a_later_one_replaces),
        cmocka_unit_test(a_pool_shrinks_only_once_its_journal_names_no_block_past_the_end),
    };
    return RUN_TESTS(tests);
}
