/* What recovery makes of the journal, sound or damaged. */
#include "tapdisk/store/txn/txn_state.h"
#include "tests/support/pool_damage.h"

struct record_watch {
    struct pool_rig *rig;
    struct wreck wreck;
    unsigned records_left;
};

static void cut_after_record(void *context, const struct request *request)
{
    struct record_watch *watch = context;
    if (request->kind == REQUEST_WRITE && watch->records_left > 0 &&
        request->offset == SPARE_CHECKPOINT_ADDRESS * BLOCK_BYTES && --watch->records_left == 0) {
        /* Of the cuts that could come now, the one that keeps every write. */
        watch->wreck = pool_rig_wreck(watch->rig, CRASH_KILL);
        memset(watch->wreck.rescue, 0, watch->rig->setup.rescue_bytes);
    }
}

TEST(a_checkpoint_keeps_the_journal_of_a_node_until_its_freeing_is_durable)
{
    struct pool_rig *rig =
        pool_with_volume((struct pool_plan){.settings = {.memory = MIB, .chunking = CHUNKING_OFF}});
    assert_ok(write_to(rig, "a", 0, 1, 1));
    restart(rig);
    struct record_watch watch = {.rig = rig, .records_left = 1};
    rig->disk.device->context = &watch;
    rig->disk.device->observe = cut_after_record;
    struct stage *volume = pool_rig_volume(rig, "a");
    uint32_t leaves = 1;
    for (; rig->pool->txn->checkpointer.state == CHECKPOINT_IDLE; leaves++) {
        assert_ok(flush_blocks(volume));
        assert_ok(write_blocks(volume, (uint64_t)leaves * NODE_ENTRIES, 1, 1 + leaves));
    }
    while (rig->pool->txn->checkpointer.state != CHECKPOINT_WRITING_HOME)
        loop_turn(rig->loop);
    assert_ok(discard_blocks(volume, 0, (uint64_t)leaves * NODE_ENTRIES));
    while (watch.records_left > 0)
        loop_turn(rig->loop);
    stage_close(volume);

    pool_rig_restore(rig, watch.wreck);
    assert_ok(pool_rig_open(rig));
    for (uint32_t i = 0; i < leaves; i++)
        assert_ok(read_from(rig, "a", (uint64_t)i * NODE_ENTRIES, 1, 1 + i));
    check_and_free(rig);
}

static void forbid_endless_reading(void *context, const struct request *request)
{
    (void)request;
    assert_in_range(((struct sim_device *)context)->requests[REQUEST_READ], 0, 1000);
}

TEST(a_pool_recovers_with_less_memory_than_it_crashed_with)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){.disk_bytes = GIB});
    assert_ok(write_to(rig, "a", 0, 300, 1));
    for (int i = 0; i < 8 * CATALOG_RECORDS; i++) {
        char name[32];
        snprintf(name, sizeof(name), "clone%d", i);
        assert_ok(pool_rig_clone(rig, "a", name));
    }
    restart(rig);
    for (uint32_t i = 2; i < 250; i++)
        assert_ok(write_to(rig, "a", (uint64_t)i * NODE_ENTRIES, 1, 1000 + i));
    pool_rig_crash(rig, CRASH_KILL);
    rig->setup.settings.memory = 256 * KIB;
    rig->disk.device->context = rig->disk.device;
    rig->disk.device->observe = forbid_endless_reading;
    assert_ok(pool_rig_open(rig));
    assert_ok(read_from(rig, "clone0", 0, 300, 1));
    rig->disk.device->observe = NULL;
    check_and_free(rig);
}

/* Writes a block and commits it alone. Returns where that commit lies. */
static uint64_t commit_write(struct pool_rig *rig, const char *name, uint64_t block,
                             uint32_t number)
{
    uint64_t slot =
        rig->pool->txn->journal.open_position % rig->pool->backing.layout.journal_blocks;
    struct stage *volume = pool_rig_volume(rig, name);
    assert_ok(write_blocks(volume, block, 1, number));
    assert_ok(flush_blocks(volume));
    stage_close(volume);
    return JOURNAL_ADDRESS + slot;
}

static void damage(struct pool_rig *rig, uint64_t address)
{
    sim_medium_flip_bit(rig->disk.medium, address * BLOCK_BYTES + 70, 1);
}

/* Volume "c" is written thrice and then cloned, and `count` commits from its second are damaged. */
static struct pool_rig *pool_with_lost_commits(uint64_t count)
{
    struct pool_rig *rig = stocked_pool();
    assert_ok(pool_rig_create(rig, "c", GIB));
    commit_write(rig, "c", 0, 7000);
    uint64_t first = commit_write(rig, "c", 1, 7001);
    commit_write(rig, "c", 2, 7002);
    assert_ok(pool_rig_clone(rig, "c", "d"));
    pool_rig_crash(rig, CRASH_POWER_CUT);
    for (uint64_t i = 0; i < count; i++)
        damage(rig, first + i);
    return rig;
}

TEST(a_damaged_journal_is_refused_and_a_repair_names_the_volumes_in_doubt)
{
    struct pool_rig *rig = pool_with_lost_commits(1);
    assert_refused_untouched(rig, "journal");
    assert_string_equal(repair(rig).text, "c in doubt;d in doubt;");
    assert_ok(read_from(rig, "c", 0, 1, 7000));
    assert_ok(read_from(rig, "c", 2, 1, 7002));
    assert_intact_and_free(rig);

    rig = pool_with_lost_commits(2);
    assert_string_equal(repair(rig).text, "a in doubt;b in doubt;c in doubt;d in doubt;");
    assert_intact_and_free(rig);
}

TEST(an_interrupted_repair_must_be_run_again)
{
    struct pool_rig *rig = pool_with_lost_commits(1);
    struct record_watch watch = {.rig = rig, .records_left = 2};
    rig->disk.device->context = &watch;
    rig->disk.device->observe = cut_after_record;
    repair(rig);
    pool_rig_restore(rig, watch.wreck);
    assert_refused_untouched(rig, "--repair");
    assert_string_equal(repair(rig).text, "c in doubt;d in doubt;");
    assert_intact_and_free(rig);
}

/* The lost commit gave a block new contents, so its summary still has the old fingerprint. */
TEST(no_write_shares_a_block_whose_fingerprint_was_in_a_lost_commit)
{
    struct pool_rig *rig =
        pool_with_volume((struct pool_plan){.settings.chunking = CHUNKING_BLOCK});
    commit_write(rig, "a", 9, 9);
    restart(rig); /* so that the next block has a segment to itself, which is reused once empty */
    commit_write(rig, "a", 0, 1);
    uint64_t offset = find_on_disk(rig, 1);
    commit_write(rig, "a", 0, 0);
    restart(rig);
    uint64_t lost = commit_write(rig, "a", 1, 2);
    assert_int_equal(find_on_disk(rig, 2), offset);
    commit_write(rig, "a", 2, 2);
    pool_rig_crash(rig, CRASH_POWER_CUT);
    damage(rig, lost);
    repair(rig);
    commit_write(rig, "a", 3, 1);
    assert_ok(read_from(rig, "a", 3, 1, 1));
    check_and_free(rig);
}

TEST(rescued_writes_are_not_applied_over_a_missing_last_commit)
{
    struct pool_rig *rig = stocked_pool();
    assert_ok(pool_rig_create(rig, "c", GIB));
    uint64_t last = commit_write(rig, "c", 0, 7000);
    assert_ok(write_to(rig, "c", 1, 1, 7001));
    pool_rig_crash(rig, CRASH_KILL);
    damage(rig, last);
    assert_refused_untouched(rig, "rescue file");
    assert_says(repair(rig).text, "c in doubt;");
    assert_intact_and_free(rig);
}

TEST(a_journal_block_that_precedes_its_own_commit_counts_for_nothing)
{
    struct pool_rig *rig = stocked_pool();
    uint64_t address = commit_write(rig, "a", STORED, 7000);
    assert_ok(pool_rig_close(rig));
    struct metadata_block block;
    read_page(rig, address, &block);
    block.payload.journal.commit_start = UINT64_MAX;
    forge_block(rig, address, &block);
    assert_ok(pool_rig_open(rig));
    assert_intact_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_checkpoint_keeps_the_journal_of_a_node_until_its_freeing_is_durable),
        cmocka_unit_test(a_pool_recovers_with_less_memory_than_it_crashed_with),
        cmocka_unit_test(a_damaged_journal_is_refused_and_a_repair_names_the_volumes_in_doubt),
        cmocka_unit_test(an_interrupted_repair_must_be_run_again),
        cmocka_unit_test(no_write_shares_a_block_whose_fingerprint_was_in_a_lost_commit),
        cmocka_unit_test(rescued_writes_are_not_applied_over_a_missing_last_commit),
        cmocka_unit_test(a_journal_block_that_precedes_its_own_commit_counts_for_nothing),
    };
    return RUN_TESTS(tests);
}
