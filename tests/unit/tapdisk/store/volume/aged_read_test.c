/* What guests' reads cost a hard disk once a volume no longer lies in order. */
#include "common/memory.h"
#include "tapdisk/sched/scheduler.h"
#include "tapdisk/store/volume/volume_state.h"
#include "tests/support/assert_near.h"
#include "tests/support/pool_damage.h"
#include "tests/support/timed_pool.h"

#include <stdlib.h>

#define MIB_BLOCKS UINT64_C(256)
#define DISK_SPEED 150e6

/* The mover would put in order what these tests scatter. */
static struct pool_rig *disk_pool(uint64_t ssd_bytes)
{
    struct pool_rig *rig = pool_with_volume((struct pool_plan){
        .disk_bytes = 512 * MIB,
        .ssd_bytes = ssd_bytes,
        .settings = {.memory = 512 * MIB, .defrag = DEFRAG_OFF},
        .disk_timing = &disk_timing,
    });
    scheduler_note_survey(rig->setup.backing.scheduler,
                          (struct timed_burst){1, BLOCK_BYTES, 8027 * MICROSECOND},
                          (struct timed_burst){1, MIB, 14990 * MICROSECOND});
    return rig;
}

/* Block `b` of a volume has the number `b + 1`, or this one where it has been overwritten. */
static uint32_t new_number(uint64_t block)
{
    return (uint32_t)block + 1000000;
}

static void overwrite_every(struct pool_rig *rig, const char *name, uint64_t step, uint64_t end)
{
    for (uint64_t block = step / 2; block < end; block += step)
        assert_ok(write_to(rig, name, block, 1, new_number(block)));
}

static void flush(struct pool_rig *rig, const char *name)
{
    struct stage *volume = pool_rig_volume(rig, name);
    assert_ok(flush_blocks(volume));
    stage_close(volume);
}

static uint64_t reads_so_far(const struct pool_rig *rig)
{
    return rig->disk.device->requests[REQUEST_READ];
}

/* Compares with single blocks, which are read in no stream and past any window. */
static void assert_same_by_block(struct stage *volume, uint64_t first, uint64_t count,
                                 const uint8_t *data)
{
    AUTO_FREE void *block = allocate_io_buffer(BLOCK_BYTES);
    for (uint64_t i = count; i-- > 0;) {
        assert_ok(stage_run(volume, REQUEST_READ, (first + i) * BLOCK_BYTES, BLOCK_BYTES, block));
        assert_true(memcmp(block, data + i * BLOCK_BYTES, BLOCK_BYTES) == 0);
    }
}

static void assert_strays_cost_one_read_each(uint64_t ssd_bytes)
{
    struct pool_rig *rig = disk_pool(ssd_bytes);
    assert_ok(write_to(rig, "a", 0, 4 * MIB_BLOCKS, 1));
    for (uint64_t stray = 0; stray < 3; stray++) {
        assert_ok(write_to(rig, "a", 200 - 70 * stray, 1, new_number(stray)));
        assert_ok(write_to(rig, "a", 2000 + 500 * stray, 500, 2000 + 500 * (uint32_t)stray));
    }
    flush(rig, "a");
    struct stage *volume = pool_rig_volume(rig, "a");
    AUTO_FREE uint8_t *data = allocate_io_buffer(MIB);
    uint64_t before = reads_so_far(rig);
    assert_ok(stage_run(volume, REQUEST_READ, 0, MIB, data));
    assert_int_equal(reads_so_far(rig) - before, 1 + 3);
    assert_same_by_block(volume, 0, MIB_BLOCKS, data);
    stage_close(volume);
    check_and_free(rig);
}

TEST(a_range_in_order_but_for_strays_costs_one_long_read_and_one_for_each)
{
    assert_strays_cost_one_read_each(0);
}

TEST(so_does_one_that_the_cache_lacks)
{
    assert_strays_cost_one_read_each(32 * MIB);
}

TEST(a_bad_sector_among_overwritten_blocks_fails_no_read)
{
    for (uint64_t ssd_bytes = 0; ssd_bytes <= 32 * MIB; ssd_bytes += 32 * MIB) {
        struct pool_rig *rig = disk_pool(ssd_bytes);
        assert_ok(write_to(rig, "a", 0, 100, 1));
        flush(rig, "a");
        uint64_t offset = find_on_disk(rig, 51);
        assert_ok(write_to(rig, "a", 50, 1, new_number(50)));
        flush(rig, "a");
        rig->disk.device->fault = (struct sim_fault){.reads = true, .offset = offset, .length = 1};
        struct stage *volume = pool_rig_volume(rig, "a");
        AUTO_FREE uint8_t *data = allocate_io_buffer(MIB);
        assert_ok(stage_run(volume, REQUEST_READ, 0, MIB, data));
        assert_same_by_block(volume, 0, 100, data);
        stage_close(volume);
        assert_int_equal(pool_rig_status(rig).damaged_blocks, 0);
        check_and_free(rig);
    }
}

/* "b" has every sixteenth block of its own. */
static struct pool_rig *pool_with_clone(uint64_t blocks, uint64_t ssd_bytes)
{
    struct pool_rig *rig = disk_pool(ssd_bytes);
    assert_ok(write_to(rig, "a", 0, blocks, 1));
    assert_ok(pool_rig_clone(rig, "a", "b"));
    overwrite_every(rig, "b", 16, blocks);
    restart(rig);
    return rig;
}

static void stream(struct stage *volume, uint64_t from, uint64_t to, uint64_t request_bytes)
{
    AUTO_FREE uint8_t *data = allocate_io_buffer(request_bytes);
    for (uint64_t offset = from; offset < to; offset += request_bytes)
        assert_ok(stage_run(volume, REQUEST_READ, offset, request_bytes, data));
}

static double speed_of(struct stage *volume, uint64_t from, uint64_t to, uint64_t request_bytes)
{
    uint64_t start = loop_now(volume->loop);
    stream(volume, from, to, request_bytes);
    return (double)(to - from) * SECOND / (double)(loop_now(volume->loop) - start);
}

TEST(a_backup_of_a_clone_comes_near_the_speed_of_the_disk)
{
    for (uint64_t ssd_bytes = 0; ssd_bytes <= 32 * MIB; ssd_bytes += 32 * MIB) {
        struct pool_rig *rig = pool_with_clone(96 * MIB_BLOCKS, ssd_bytes);
        uint64_t request_bytes = ssd_bytes ? 128 * KIB : MIB;
        struct stage *volume = pool_rig_volume(rig, "b");
        uint64_t before = rig->disk.device->bytes[REQUEST_READ];
        stream(volume, 0, 32 * MIB, request_bytes);
        assert_between(speed_of(volume, 32 * MIB, 96 * MIB, request_bytes) / DISK_SPEED, 0.7, 1.1);
        assert_in_range(rig->disk.device->bytes[REQUEST_READ] - before, 96 * MIB, 108 * MIB);
        stage_close(volume);
        check_and_free(rig);
    }
}

static struct client reader_of(struct pool_rig *rig, const char *name, uint64_t request_bytes,
                               uint64_t span_bytes)
{
    return (struct client){.stage = pool_rig_volume(rig, name),
                           .guest = guests_get(rig->guests, name),
                           .kind = REQUEST_READ,
                           .request_bytes = request_bytes,
                           .span_bytes = span_bytes};
}

TEST(reading_ahead_gives_a_guest_no_more_than_its_share)
{
    struct pool_rig *rig = pool_with_clone(64 * MIB_BLOCKS, 0);
    struct client backup = reader_of(rig, "b", MIB, 64 * MIB);
    struct client others[8];
    for (size_t i = 0; i < ARRAY_SIZE(others); i++) {
        others[i] = reader_of(rig, "a", 64 * KIB, 64 * MIB);
        others[i].pattern = CLIENT_RANDOM;
        others[i].random.state = i + 1;
        client_start(&others[i], UINT64_MAX, 0);
    }
    clients_run(&backup, 1, 128);
    uint64_t other_bytes = 0;
    for (size_t i = 0; i < ARRAY_SIZE(others); i++)
        other_bytes += others[i].completed * others[i].request_bytes;
    assert_near(other_bytes, 128 * MIB, 0.1);
    for (size_t i = 0; i < ARRAY_SIZE(others); i++) {
        client_stop(&others[i]);
        client_detach(&others[i]);
    }
    client_detach(&backup);
    check_and_free(rig);
}

TEST(streams_share_a_bounded_memory_and_those_that_stop_give_it_up)
{
    struct pool_rig *rig = pool_with_clone(48 * MIB_BLOCKS, 0);
    const struct read_windows *windows = &pool_find_volume(rig->pool, "b")->set->windows;
    struct client backups[8];
    for (size_t i = 0; i < ARRAY_SIZE(backups); i++) {
        AUTO_FREE char *name = format_string("backup%zu", i);
        assert_ok(pool_rig_clone(rig, "b", name));
        backups[i] = reader_of(rig, name, MIB, 48 * MIB);
    }
    uint64_t before = rig->disk.device->bytes[REQUEST_READ];
    for (size_t i = 0; i < ARRAY_SIZE(backups); i++)
        client_start(&backups[i], 24 + i, 0);
    for (size_t i = 0; i < ARRAY_SIZE(backups); i++) {
        while (backups[i].remaining > 0) {
            loop_turn(rig->loop);
            assert_in_range(windows->blocks, 0, 32 * MIB_BLOCKS);
        }
    }
    assert_true(windows->blocks > 0);
    assert_in_range(rig->disk.device->bytes[REQUEST_READ] - before, 220 * MIB, 270 * MIB);

    loop_run_for(rig->loop, 10 * SECOND);
    struct stage *volume = pool_rig_volume(rig, "b");
    stream(volume, 0, 16 * MIB, MIB);
    assert_between(speed_of(volume, 16 * MIB, 48 * MIB, MIB) / DISK_SPEED, 0.65, 1.5);
    stage_close(volume);
    for (size_t i = 0; i < ARRAY_SIZE(backups); i++)
        client_detach(&backups[i]);
    assert_int_equal(windows->blocks, 0);
    check_and_free(rig);
}

TEST(what_was_read_ahead_never_hides_a_later_write_or_discard)
{
    struct pool_rig *rig = pool_with_clone(32 * MIB_BLOCKS, 0);
    struct stage *volume = pool_rig_volume(rig, "b");
    AUTO_FREE uint8_t *data = allocate_io_buffer(32 * MIB);
    unsigned served_ahead = 0;
    for (uint64_t first = 0; first < 31 * MIB_BLOCKS; first += MIB_BLOCKS) {
        uint64_t before = reads_so_far(rig);
        assert_ok(
            stage_run(volume, REQUEST_READ, first * BLOCK_BYTES, MIB, data + first * BLOCK_BYTES));
        served_ahead += reads_so_far(rig) - before <= 1;
        assert_ok(write_blocks(volume, first + MIB_BLOCKS + 1, 1, 2 * new_number(first)));
        assert_ok(discard_blocks(volume, first + MIB_BLOCKS + 3, 1));
        assert_ok(flush_blocks(volume));
    }
    assert_in_range(served_ahead, 20, 31);
    assert_same_by_block(volume, 0, 31 * MIB_BLOCKS, data);
    stage_close(volume);
    check_and_free(rig);
}

TEST(damage_ahead_of_a_stream_fails_only_the_read_that_wants_it)
{
    struct pool_rig *rig = pool_with_clone(32 * MIB_BLOCKS, 0);
    sim_medium_flip_bit(rig->disk.medium, find_on_disk(rig, 25 * MIB_BLOCKS + 2), 0);
    struct stage *volume = pool_rig_volume(rig, "b");
    AUTO_FREE uint8_t *data = allocate_io_buffer(MIB);
    stream(volume, 0, 25 * MIB, MIB);
    assert_int_equal(stage_run(volume, REQUEST_READ, 25 * MIB, MIB, data), -EIO);
    stream(volume, 26 * MIB, 32 * MIB, MIB);
    stage_close(volume);
    assert_int_equal(pool_rig_status(rig).damaged_blocks, 1);
    check_and_free(rig);
}

TEST(a_volume_in_order_is_not_read_ahead)
{
    struct pool_rig *rig = pool_with_clone(32 * MIB_BLOCKS, 0);
    struct stage *volume = pool_rig_volume(rig, "a");
    uint64_t before = rig->disk.device->bytes[REQUEST_READ];
    stream(volume, 0, 20 * MIB, 128 * KIB);
    assert_in_range(rig->disk.device->bytes[REQUEST_READ] - before, 20 * MIB, 21 * MIB);
    stage_close(volume);
    check_and_free(rig);
}

/* A block in each leaf is enough, since the data hardly matters. */
TEST(leaves_that_lie_in_two_runs_are_read_in_few_requests)
{
    struct pool_rig *rig = disk_pool(0);
    uint64_t leaves = 600;
    for (uint64_t leaf = 0; leaf < leaves; leaf++)
        assert_ok(write_to(rig, "a", leaf * NODE_ENTRIES, 1, (uint32_t)leaf + 1));
    assert_ok(pool_rig_clone(rig, "a", "b"));
    for (uint64_t leaf = 0; leaf < leaves; leaf += 2)
        assert_ok(write_to(rig, "b", leaf * NODE_ENTRIES, 1, new_number(leaf)));
    restart(rig);
    struct stage *volume = pool_rig_volume(rig, "b");
    uint64_t before = reads_so_far(rig);
    stream(volume, 0, leaves * NODE_ENTRIES * BLOCK_BYTES, (uint64_t)NODE_ENTRIES * BLOCK_BYTES);
    assert_in_range(reads_so_far(rig) - before, 1, leaves / 2);
    stage_close(volume);
    check_and_free(rig);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_range_in_order_but_for_strays_costs_one_long_read_and_one_for_each),
        cmocka_unit_test(so_does_one_that_the_cache_lacks),
        cmocka_unit_test(a_bad_sector_among_overwritten_blocks_fails_no_read),
        cmocka_unit_test(a_backup_of_a_clone_comes_near_the_speed_of_the_disk),
        cmocka_unit_test(reading_ahead_gives_a_guest_no_more_than_its_share),
        cmocka_unit_test(streams_share_a_bounded_memory_and_those_that_stop_give_it_up),
        cmocka_unit_test(what_was_read_ahead_never_hides_a_later_write_or_discard),
        cmocka_unit_test(damage_ahead_of_a_stream_fails_only_the_read_that_wants_it),
        cmocka_unit_test(a_volume_in_order_is_not_read_ahead),
        cmocka_unit_test(leaves_that_lie_in_two_runs_are_read_in_few_requests),
    };
    return RUN_TESTS(tests);
}
