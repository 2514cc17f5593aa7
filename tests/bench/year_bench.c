/*
 * A year of twenty guests on the modelled disk. They write for 16 hours a day. Each evening every
 * volume gets a snapshot, which is kept for a week. The pool is then idle for 8 hours, after which
 * a backup reads each new snapshot. The arguments are the number of days and the device's size.
 */
#include "common/memory.h"
#include "common/units.h"
#include "tests/support/aging.h"
#include "tests/support/targets.h"

#include <err.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#define GUESTS 20
#define KEPT_SNAPSHOTS 7
#define HOUR (3600 * SECOND)
#define BUSY_TIME (16 * HOUR)
#define IDLE_TIME (8 * HOUR)

/* With their snapshots, the volumes then fill 80% of the pool. */
#define VOLUMES_PERCENT 72
#define DAILY_PERCENT 2

/* So many of a hundred writes go to the first so many percent of a volume, or are that long. */
static const struct {
    unsigned writes;
    unsigned percent;
} skew[] = {{90, 10}, {9, 40}, {1, 100}};

static const struct {
    unsigned writes;
    uint64_t bytes;
} lengths[] = {{80, 4 * KIB}, {15, 16 * KIB}, {5, 64 * KIB}};

#define MEAN_LENGTH (8.8 * KIB)

struct year {
    struct timed_pool *timed;
    uint64_t volume_bytes;
    struct client guests[GUESTS];
    uint64_t new_read_time;
};

struct name {
    char text[32];
};

/* Day 0 is the volume itself. */
static struct name name_of(size_t guest, uint64_t day)
{
    struct name name;
    snprintf(name.text, sizeof(name.text), "guest%zu-%u", guest, (unsigned)day);
    return name;
}

static uint64_t read_all(struct year *year, uint64_t day)
{
    uint64_t time = 0;
    for (size_t i = 0; i < GUESTS; i++)
        time += aging_read_time(year->timed, name_of(i, day).text, year->volume_bytes);
    return time;
}

static void start_write(struct year *year)
{
    struct random *random = &year->timed->random;
    struct client *guest = &year->guests[random_below(random, GUESTS)];
    size_t region = 0;
    size_t length = 0;
    for (uint64_t roll = random_below(random, 100); roll >= skew[region].writes; region++)
        roll -= skew[region].writes;
    for (uint64_t roll = random_below(random, 100); roll >= lengths[length].writes; length++)
        roll -= lengths[length].writes;
    client_wait(guest);
    guest->span_bytes = year->volume_bytes * skew[region].percent / 100;
    guest->request_bytes = lengths[length].bytes;
    guest->never_flushes = random_below(random, 8) > 0;
    client_start(guest, 1, 0);
}

static void run_day(struct year *year)
{
    struct timed_pool *timed = year->timed;
    uint64_t writes =
        (uint64_t)((double)(GUESTS * year->volume_bytes * DAILY_PERCENT) / 100 / MEAN_LENGTH);
    for (uint64_t end = timed->clock.now + BUSY_TIME; timed->clock.now < end;) {
        start_write(year);
        loop_run_for(timed->loop, 1 + random_below(&timed->random, 2 * BUSY_TIME / writes));
    }
    for (size_t i = 0; i < GUESTS; i++)
        client_wait(&year->guests[i]);
}

static void note_snapshot(struct pool_call *call)
{
    if (call->result < 0)
        errx(EXIT_FAILURE, "%s", call->error.message);
    call->done = NULL;
}

static void run_night(struct year *year, uint64_t day)
{
    struct timed_pool *timed = year->timed;
    for (size_t i = 0; i < GUESTS; i++) {
        struct pool_call call = {.done = note_snapshot};
        pool_clone_volume(timed->pool, name_of(i, 0).text, name_of(i, day).text, true, &call);
        while (call.done)
            loop_turn(timed->loop);
        if (day > KEPT_SNAPSHOTS)
            timed_pool_delete(timed, name_of(i, day - KEPT_SNAPSHOTS).text);
    }
    loop_run_for(timed->loop, IDLE_TIME);
}

static void begin_year(struct year *year, uint64_t device_bytes)
{
    struct timed_pool *timed = year->timed = aging_pool_new(device_bytes);
    year->volume_bytes =
        round_down(timed_pool_status(timed).capacity_bytes * VOLUMES_PERCENT / 100 / GUESTS, MIB);
    for (size_t i = 0; i < GUESTS; i++) {
        timed_pool_create(timed, name_of(i, 0).text, year->volume_bytes, 0);
        aging_write_time(timed, name_of(i, 0).text, year->volume_bytes);
        year->guests[i] = aging_writer(timed, name_of(i, 0).text);
        year->guests[i].pattern = CLIENT_RANDOM;
    }
    year->new_read_time = read_all(year, 0);
    print_figure("new: a read of all volumes",
                 megabytes_per_second(GUESTS * year->volume_bytes, year->new_read_time), "MB/s");
}

int main(int argc, char **argv)
{
    struct year year;
    struct targets targets = {0};
    struct error error;
    uint64_t days = argc > 1 ? strtoull(argv[1], NULL, 10) : 365;
    uint64_t device_bytes = 64 * GIB;
    if (argc > 2 && parse_size(argv[2], &device_bytes, &error) < 0)
        errx(EXIT_FAILURE, "%s", error.message);
    setvbuf(stdout, NULL, _IOLBF, 0);
    begin_year(&year, device_bytes);

    double worst = INFINITY;
    double sum = 0;
    for (uint64_t day = 1, moved = 0; day <= days; day++) {
        run_day(&year);
        run_night(&year, day);
        double percent = 100 * (double)year.new_read_time / (double)read_all(&year, day);
        struct pool_status status = timed_pool_status(year.timed);
        if (day <= 14 || day % 14 == 0 || percent < worst)
            printf("day %3u: read at %.1f%% of new; %.1f%% full; %s moved\n", (unsigned)day,
                   percent,
                   100 * (double)(status.used_bytes + status.metadata_bytes) /
                       (double)status.capacity_bytes,
                   format_size(status.moved_bytes - moved).text);
        moved = status.moved_bytes;
        worst = fmin(worst, percent);
        sum += percent;
    }
    print_figure("the mean night's read, of new", sum / (double)days, "%");
    expect_at_least(&targets, "the worst night's", worst, "%", 75);
    return targets.missed > 0;
}
