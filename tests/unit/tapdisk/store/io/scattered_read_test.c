/* Reading many blocks that lie anywhere. */
#include "common/memory.h"
#include "tapdisk/sched/scheduler.h"
#include "tapdisk/store/io/scattered_read.h"
#include "tests/support/sim_device.h"
#include "tests/support/unit.h"
#include "tests/support/virtual_clock.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define MOST_BLOCKS 16

struct bench {
    struct virtual_clock clock;
    struct sim_device *device;
    struct backing backing;
    struct wanted_block blocks[MOST_BLOCKS];
    struct scattered_read read;
    int causes[MOST_BLOCKS]; /* by place */
    unsigned pauses;
    int result;
    bool is_done;
};

static void fill(void *block, uint64_t address)
{
    random_fill(&(struct random){address}, block, BLOCK_BYTES);
}

static void note_bad(struct scattered_read *read, const struct wanted_block *block, int cause)
{
    CONTAINER_OF(read, struct bench, read)->causes[block->place] = cause;
}

static void note_done(struct scattered_read *read, int result)
{
    struct bench *bench = CONTAINER_OF(read, struct bench, read);
    bench->result = result;
    bench->is_done = true;
}

/* Its device bridges gaps of less than 100 blocks. The list ends with 0. */
static struct bench *bench_new(const uint64_t *addresses)
{
    struct bench *bench = NEW(struct bench);
    struct loop *loop = virtual_loop_new(&bench->clock);
    bench->device = sim_device_new(loop, sim_medium_new(GIB), BLOCK_BYTES, 1);
    struct pool_setup setup = {.backing = {"disk", &bench->device->stage, scheduler_new(loop)}};
    scheduler_note_survey(setup.backing.scheduler,
                          (struct timed_burst){1, BLOCK_BYTES, UINT64_C(101) * BLOCK_BYTES},
                          (struct timed_burst){1, MIB, MIB + UINT64_C(100) * BLOCK_BYTES});
    backing_init(&bench->backing, &setup, PURPOSE_SERVE);
    bench->read = (struct scattered_read){
        .backing = &bench->backing,
        .blocks = bench->blocks,
        .data = allocate_io_buffer((size_t)MOST_BLOCKS * BLOCK_BYTES),
        .span_blocks = 256,
        .bad = note_bad,
        .done = note_done,
    };
    for (uint32_t i = 0; addresses[i]; i++) {
        uint8_t block[BLOCK_BYTES];
        fill(block, addresses[i]);
        sim_medium_write(bench->device->medium, addresses[i] * BLOCK_BYTES, BLOCK_BYTES, block);
        bench->blocks[bench->read.count++] = (struct wanted_block){
            addresses[i], checksum_keyed(&bench->backing.superblock.secret, block, BLOCK_BYTES), i};
    }
    return bench;
}

static void bench_free(struct bench *bench)
{
    backing_destroy(&bench->backing);
    scheduler_free(bench->backing.device.scheduler);
    sim_medium_free(bench->device->medium);
    stage_close(&bench->device->stage);
    loop_free(bench->backing.loop);
    free(bench->read.data);
    free(bench);
}

static void run(struct bench *bench)
{
    scattered_read_start(&bench->read);
    assert_false(bench->is_done);
    loop_run_until(bench->backing.loop, &bench->is_done);
}

/* `bad_places` has a bit for each. */
static void assert_delivered(const struct bench *bench, unsigned bad_places)
{
    assert_int_equal(bench->result, 0);
    for (size_t i = 0; i < bench->read.count; i++) {
        const struct wanted_block *wanted = &bench->blocks[i];
        uint8_t block[BLOCK_BYTES];
        fill(block, wanted->address);
        assert_int_equal(bench->causes[wanted->place] != 0, (bad_places >> wanted->place) & 1);
        if (!bench->causes[wanted->place])
            assert_memory_equal((uint8_t *)bench->read.data + (size_t)wanted->place * BLOCK_BYTES,
                                block, BLOCK_BYTES);
    }
}

static void assert_asked(const struct bench *bench, uint64_t requests, uint64_t blocks)
{
    assert_int_equal(bench->device->requests[REQUEST_READ], requests);
    assert_int_equal(bench->device->bytes[REQUEST_READ], blocks * BLOCK_BYTES);
}

TEST(short_gaps_are_read_through_and_repeats_are_read_once)
{
    struct bench *bench = bench_new((uint64_t[]){9000, 110, 10, 211, 9000, 11, 9000, 0});
    run(bench);
    assert_delivered(bench, 0);
    assert_asked(bench, 3, 101 + 1 + 1);
    bench_free(bench);
}

TEST(no_request_is_longer_than_a_span)
{
    struct bench *bench = bench_new((uint64_t[]){10, 11, 12, 13, 14, 17, 18, 0});
    bench->read.span_blocks = 4;
    run(bench);
    assert_delivered(bench, 0);
    assert_asked(bench, 3, 4 + 4 + 1);
    bench_free(bench);
}

TEST(a_read_of_nothing_ends)
{
    struct bench *bench = bench_new((uint64_t[]){0});
    run(bench);
    assert_delivered(bench, 0);
    assert_asked(bench, 0, 0);
    bench_free(bench);
}

TEST(a_bad_sector_in_a_gap_fails_nothing)
{
    struct bench *bench = bench_new((uint64_t[]){30, 10, 11, 0});
    bench->device->fault = (struct sim_fault){.reads = true, .offset = 80 * KIB, .length = 512};
    run(bench);
    assert_delivered(bench, 0);
    bench_free(bench);
}

TEST(each_entry_that_stays_bad_is_named_with_its_cause)
{
    struct bench *bench = bench_new((uint64_t[]){20, 10, 20, 21, 5000, 5001, 21, 0});
    bench->device->fault = (struct sim_fault){.reads = true, .offset = 80 * KIB, .length = 512};
    sim_medium_flip_bit(bench->device->medium, UINT64_C(5000) * BLOCK_BYTES, 0);
    bench->blocks[3].checksum++;
    run(bench);
    assert_delivered(bench, 1 << 0 | 1 << 2 | 1 << 3 | 1 << 4);
    assert_int_equal(bench->causes[2], -EIO);
    assert_int_equal(bench->causes[3], -EBADMSG);
    assert_int_equal(bench->causes[4], -EBADMSG);
    bench_free(bench);
}

static void stop_at_second_pause(struct scattered_read *read)
{
    struct bench *bench = CONTAINER_OF(read, struct bench, read);
    assert_int_equal(bench->device->requests[REQUEST_READ], ++bench->pauses);
    if (bench->pauses == 2)
        scattered_read_stop(read);
    scattered_read_resume(read);
}

TEST(a_job_can_pause_between_spans_and_stop_there)
{
    struct bench *bench = bench_new((uint64_t[]){1000, 2000, 3000, 4000, 0});
    bench->read.pause = stop_at_second_pause;
    run(bench);
    assert_int_equal(bench->result, -ECANCELED);
    assert_asked(bench, 2, 2);
    bench_free(bench);
}

TEST(a_withdrawn_read_asks_nothing_of_the_device)
{
    struct bench *bench = bench_new((uint64_t[]){1000, 1002, 3000, 0});
    atomic_bool withdrawn = true;
    bench->read.withdrawn = &withdrawn;
    run(bench);
    assert_int_equal(bench->result, -ECANCELED);
    assert_asked(bench, 0, 0);
    bench_free(bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(short_gaps_are_read_through_and_repeats_are_read_once),
        cmocka_unit_test(no_request_is_longer_than_a_span),
        cmocka_unit_test(a_read_of_nothing_ends),
        cmocka_unit_test(a_bad_sector_in_a_gap_fails_nothing),
        cmocka_unit_test(each_entry_that_stays_bad_is_named_with_its_cause),
        cmocka_unit_test(a_job_can_pause_between_spans_and_stop_there),
        cmocka_unit_test(a_withdrawn_read_asks_nothing_of_the_device),
    };
    return RUN_TESTS(tests);
}
