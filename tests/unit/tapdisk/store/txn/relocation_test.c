/* Pages that move to another block at any moment of a checkpoint, with crashes in between. */
#include "tapdisk/store/map/relocate.h"
#include "tapdisk/store/space/withholding.h"
#include "tests/support/sparse_leaves.h"

#define LEAVES 200
#define ROUNDS 400
#define ROUNDS_PER_CRASH 10
#define MOST_TURNS 24

struct page_move {
    struct pool *pool;
    uint32_t leaf;
    unsigned states; /* of the checkpointer, in which a page of its batch has moved */
};

static void note_move(struct page_move *move, bool was_in_batch)
{
    move->states |= (unsigned)was_in_batch << move->pool->txn->checkpointer.state;
}

static int move_leaf(void *context)
{
    struct page_move *move = context;
    struct txn *txn = move->pool->txn;
    struct space *space = move->pool->space;
    struct volume_map *map = &volume_entry(pool_find_volume(move->pool, "a"))->map;
    struct map_path path;
    struct block_ref from;
    struct block_ref to;
    struct page *page;
    unsigned level;
    int result = map_locate(map, (uint64_t)move->leaf * NODE_ENTRIES, 1, &path, &level);
    if (!result)
        result = space_get_page(space, path.slots[1].entry->address, &from);
    if (!result)
        result = pager_get(txn, from.address, &page);
    if (!result)
        result = op_admit(txn);
    if (!result)
        result = allocator_next(space, ALLOCATE_MOVED_PAGE, &to);
    if (result)
        return result;
    note_move(move, page->being_written);
    page_relocate(txn, page, to.address);
    space_move_page(space, &from, &to);
    PAGE_SET(txn, path.slots[1].page, path.slots[1].entry->address, to.address);
    return 0;
}

static int move_catalog(void *context)
{
    struct page_move *move = context;
    struct page *page = move->pool->catalog.pages[0];
    bool was_in_batch = page->being_written;
    int result = catalog_move_page(&move->pool->catalog, 0, move->leaf % 2 ? page->twin : page);
    note_move(move, !result && was_in_batch);
    return result;
}

static void run_into_checkpoint(struct sparse_leaves *leaves)
{
    struct txn *txn = txn_of(leaves);
    uint64_t limit = txn->pager.dirty_limit;
    txn->pager.dirty_limit = 0;
    checkpoint_consider(txn);
    txn->pager.dirty_limit = limit;
    for (uint64_t turns = random_below(&leaves->rig->random, MOST_TURNS);
         turns > 0 && txn->checkpointer.state != CHECKPOINT_IDLE; turns--)
        loop_turn(leaves->rig->loop);
}

static void move_pages_through_crashes(uint64_t ssd_bytes)
{
    struct pool_plan plan = {
        .disk_bytes = 32 * MIB,
        .ssd_bytes = ssd_bytes,
        .settings = {.memory = 4 * MIB, .defrag = DEFRAG_OFF},
        .disk_timing = &disk_timing,
    };
    struct sparse_leaves leaves = sparse_leaves_on(plan, LEAVES);
    struct pool_rig *rig = leaves.rig;
    struct page_move move = {0};
    for (unsigned round = 1; round <= ROUNDS; round++) {
        move.pool = rig->pool;
        move.leaf = (uint32_t)random_below(&rig->random, LEAVES);
        set_seek_bytes(&leaves, MIB);
        write_leaf(&leaves, move.leaf);
        write_leaf(&leaves, (uint32_t)random_below(&rig->random, LEAVES));
        commit(&leaves);
        for (int i = 0; i < 3; i++) {
            run_into_checkpoint(&leaves);
            assert_ok(op_run_now(txn_of(&leaves), i == 1 ? move_catalog : move_leaf, &move));
        }
        if (round % ROUNDS_PER_CRASH != 0)
            continue;
        run_into_checkpoint(&leaves);
        uint64_t ending = random_below(&rig->random, 3);
        if (ending == 0)
            assert_ok(pool_rig_close(rig));
        else
            pool_rig_crash(rig, ending == 1 ? CRASH_KILL : CRASH_POWER_CUT);
        assert_ok(pool_rig_open(rig));
        for (uint32_t i = 0; i < LEAVES; i++)
            assert_ok(read_leaf(&leaves, i));
        assert_int_equal(pool_rig_status(rig).checksum_errors, 0);
    }
    for (unsigned state = CHECKPOINT_GATHERING; state <= CHECKPOINT_RECORDING; state++)
        assert_true(move.states >> state & 1);
    sparse_leaves_verify_and_free(&leaves);
}

TEST(leaves_and_catalog_pages_can_move_at_any_moment_of_a_checkpoint)
{
    move_pages_through_crashes(0);
}

TEST(pages_that_move_leave_no_outdated_copy_in_the_cache)
{
    move_pages_through_crashes(32 * MIB);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(leaves_and_catalog_pages_can_move_at_any_moment_of_a_checkpoint),
        cmocka_unit_test(pages_that_move_leave_no_outdated_copy_in_the_cache),
    };
    return RUN_TESTS(tests);
}
