/*
 * Crashes the real store and cache at random moments, also while they recover or stop, and checks
 * every sector afterwards. A crash comes at a device's request, or a kill amid a change to the
 * rescue memory. Some writes to the disk fail for a moment. CRASH_SEED picks the first seed and
 * CRASH_CUTS the number of power cuts.
 */
#include "tapdisk/store/cache_calls.h"
#include "tapdisk/store/io/backing.h"
#include "tests/support/cache_admin.h"
#include "tests/support/captured_log.h"
#include "tests/support/unit.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define DEFAULT_CUTS 2000
#define CUTS_PER_SEED 50

/* Two in a commit, three in a checkpoint, start-up's, an open cache's, and an attach's. */
#define FLUSH_SITES 8
#define MAX_FLUSH_SITES 16

/* A place in the code that flushes, known by its completion callback. */
struct flush_site {
    void (*done)(struct request *request);
    bool on_ssd;
};

struct outcome_counts {
    bool lacks_mover;     /* whose flushes mover_power_cut_test.c leaves out */
    uint64_t copies_read; /* of metadata, from the SSD */
    uint64_t copies_kept; /* starts that found some from a clean stop */
    uint64_t cuts;
    uint64_t cuts_in_recovery;
    uint64_t cuts_in_cache_commands;
    uint64_t kills;
    uint64_t kills_in_rescue;
    uint64_t failed_writes;
    uint64_t chores;
    uint64_t discards;
    uint64_t moved_blocks;
    uint64_t cuts_in_moves;
    uint64_t clean_caches_lost;
    uint64_t dirty_caches_lost;
    uint64_t refusals;
    struct flush_site sites[MAX_FLUSH_SITES];
    size_t site_count;
    const struct flush_site *removed;
};

struct trial {
    struct outcome_counts *tally;
    struct pool_rig *rig;
    struct churn *churn;
    struct random random;
    uint64_t requests_left; /* until the crash; 0 if none is coming */
    struct wreck wreck;
    enum guarantee guarantee;
    bool recovering;
    bool churning;
    bool ssd_is_blank;
    struct cache_admin admin;
};

/* The one that runs, for the wrapper below. */
static struct trial *current_trial;

static enum crash_kind pick_crash(struct trial *trial)
{
    return random_chance(&trial->random, 20) ? CRASH_KILL : CRASH_POWER_CUT;
}

static bool is_moving(const struct pool_rig *rig)
{
    struct pool_status status = pool_rig_status(rig);
    for (size_t i = 0; i < status.job_count; i++)
        if (strstr("clean defrag shrink", status.jobs[i].kind))
            return true;
    return false;
}

static void crash(struct trial *trial, enum crash_kind kind)
{
    trial->requests_left = 0;
    trial->churn->frozen = true;
    trial->wreck = pool_rig_wreck(trial->rig, kind);
    trial->tally->kills += kind == CRASH_KILL;
    trial->tally->cuts += kind == CRASH_POWER_CUT;
    trial->tally->cuts_in_recovery += kind == CRASH_POWER_CUT && trial->recovering;
    trial->tally->cuts_in_moves +=
        kind == CRASH_POWER_CUT && trial->churning && is_moving(trial->rig);
    trial->tally->cuts_in_cache_commands += kind == CRASH_POWER_CUT && trial->admin.is_busy;
    if (kind == CRASH_POWER_CUT && trial->guarantee == GUARANTEE_ACKNOWLEDGED)
        trial->guarantee = GUARANTEE_FLUSHED;
}

/* Commands come mostly just before the crash, and a pool is not left without its cache for long. */
static void consider_cache_command(struct trial *trial)
{
    if (!trial->churning || !trial->rig->ssd.device)
        return;
    uint64_t odds = trial->requests_left < 12 ? 40 : 400;
    if (random_below(&trial->random, pool_uses_cache_device(trial->rig->pool) ? odds : 8) == 0)
        cache_admin_prompt(&trial->admin);
}

static void count_down(void *context, const struct request *request)
{
    struct trial *trial = context;
    consider_cache_command(trial);
    trial->tally->discards += (request->flags & REQUEST_HOUSEKEEPING) != 0;
    if (request->kind != REQUEST_READ && trial->requests_left && --trial->requests_left == 0)
        crash(trial, pick_crash(trial));
    /* A job's many reads would renew the spell until it outlasted the pool's patience. */
    if (!trial->recovering && request->kind != REQUEST_READ &&
        random_below(&trial->random, 150) == 0) {
        trial->rig->disk.device->fault = (struct sim_fault){
            .writes = true, .times = 1 + (unsigned)random_below(&trial->random, 3)};
        trial->tally->failed_writes++;
    }
}

/* The linker sends the store's calls here. Only these stores change what rescue memory means. */
void __real_rescue_publish(uint64_t *counter, uint64_t value);
void __wrap_rescue_publish(uint64_t *counter, uint64_t value);

static void consider_kill(struct trial *trial, uint64_t odds)
{
    if (trial && trial->requests_left && random_below(&trial->random, odds) == 0) {
        crash(trial, CRASH_KILL);
        trial->tally->kills_in_rescue++;
    }
}

void __wrap_rescue_publish(uint64_t *counter, uint64_t value)
{
    struct trial *trial = current_trial;
    uint64_t odds = trial && trial->recovering ? 30 : 4000;
    consider_kill(trial, odds);
    __real_rescue_publish(counter, value);
    consider_kill(trial, odds);
}

static bool is_removed(struct outcome_counts *tally, struct flush_site site)
{
    size_t i = 0;
    while (i < tally->site_count &&
           (tally->sites[i].done != site.done || tally->sites[i].on_ssd != site.on_ssd))
        i++;
    if (i == tally->site_count && i < MAX_FLUSH_SITES)
        tally->sites[tally->site_count++] = site;
    return tally->removed == &tally->sites[i];
}

static bool disk_ignores(void *context, const struct request *request)
{
    return is_removed(((struct trial *)context)->tally, (struct flush_site){request->done, false});
}

static bool ssd_ignores(void *context, const struct request *request)
{
    return is_removed(((struct trial *)context)->tally, (struct flush_site){request->done, true});
}

static void watch_devices(struct trial *trial)
{
    struct sim_device *devices[] = {trial->rig->disk.device, trial->rig->ssd.device};
    trial->rig->setup.discard_tick = MICROSECOND << random_below(&trial->random, 10);
    trial->rig->setup.discard_least_blocks = 1U << random_below(&trial->random, 5);
    /* The simulated disk has no seeks, but bridging and cleaning are to be tried at every size. */
    uint64_t seek_bytes = 4 * KIB << random_below(&trial->random, 9);
    scheduler_note_survey(trial->rig->setup.backing.scheduler,
                          (struct timed_burst){1, BLOCK_BYTES, 8 * (seek_bytes + BLOCK_BYTES)},
                          (struct timed_burst){1, MIB, 8 * (seek_bytes + MIB)});
    for (size_t i = 0; i < ARRAY_SIZE(devices) && devices[i]; i++) {
        devices[i]->context = trial;
        devices[i]->observe = count_down;
        devices[i]->ignores_flush = i == 0 ? disk_ignores : ssd_ignores;
        devices[i]->max_delay = MICROSECOND << random_below(&trial->random, 14);
    }
}

/* A blank SSD takes the place of the old one. */
static void lose_ssd(struct trial *trial)
{
    sim_medium_free(trial->wreck.ssd);
    trial->wreck.ssd = sim_medium_new(trial->rig->plan.ssd_bytes);
    trial->ssd_is_blank = true;
}

static uint64_t number_at(const struct pool_rig *rig, const struct superblock *superblock,
                          uint64_t address, enum block_kind kind)
{
    struct metadata_block block;
    sim_medium_read(rig->disk.medium, address * BLOCK_BYTES, BLOCK_BYTES, &block);
    if (!block_is_sound(&superblock->secret, &block, kind))
        return 0;
    return kind == KIND_PAGE ? block.header.checkpoint : block.payload.checkpoint.number;
}

/* Pages from further ahead would pass for current after a later crash, too rarely to be seen. */
static void check_doublewrite_area(const struct trial *trial)
{
    const struct pool_rig *rig = trial->rig;
    struct superblock superblock;
    sim_medium_read(rig->disk.medium, 0, BLOCK_BYTES, &superblock);
    uint64_t recorded =
        max_u64(number_at(rig, &superblock, CHECKPOINT_ADDRESS, KIND_CHECKPOINT),
                number_at(rig, &superblock, SPARE_CHECKPOINT_ADDRESS, KIND_CHECKPOINT));
    uint64_t area = JOURNAL_ADDRESS + superblock.journal_blocks;
    if (number_at(rig, &superblock, area, KIND_PAGE) > recorded + 1)
        churn_fail(trial->churn, "a checkpoint began before the last one was durable");
}

static void reopen(struct trial *trial)
{
    struct pool_rig *rig = trial->rig;
    int result = random_chance(&trial->random, 25) ? pool_rig_check(rig) : 0;
    if (result > 0)
        churn_fail(trial->churn, "the check finds %d problems", result);
    if (result == 0)
        result = pool_rig_open(rig);
    if (result == -ENOLINK && trial->ssd_is_blank && trial->admin.standing != STANDING_DETACHED) {
        trial->tally->dirty_caches_lost++;
        trial->guarantee = GUARANTEE_VERIFIED;
        rig->setup.accept_cache_loss = true;
        result = pool_rig_open(rig);
    } else {
        trial->tally->clean_caches_lost += trial->ssd_is_blank;
    }
    rig->setup.accept_cache_loss = false;
    if (result < 0)
        churn_fail(trial->churn, "the pool does not open: %s", rig->error.message);
}

static void recover_and_verify(struct trial *trial)
{
    trial->recovering = true;
    while (trial->churn->frozen) {
        if (trial->wreck.ssd && random_chance(&trial->random, 8))
            lose_ssd(trial);
        pool_rig_restore(trial->rig, trial->wreck);
        check_doublewrite_area(trial);
        watch_devices(trial);
        trial->churn->frozen = false;
        if (random_chance(&trial->random, 30))
            trial->requests_left = 1 + random_below(&trial->random, 24);
        reopen(trial);
    }
    trial->recovering = false;
    trial->requests_left = 0;
    if (trial->ssd_is_blank && trial->admin.standing == STANDING_ATTACHED)
        trial->admin.standing = STANDING_UNKNOWN;
    trial->ssd_is_blank = false;
    if (trial->rig->ssd.device)
        cache_admin_verify(&trial->admin);
    trial->tally->copies_kept += pool_rig_status(trial->rig).cache.metadata_bytes > 0 &&
                                 pool_rig_status(trial->rig).cache.written_bytes == 0;
    churn_verify(trial->churn, trial->guarantee);
    trial->guarantee = GUARANTEE_ACKNOWLEDGED;
}

/* The guests have gone. Their last changes are unflushed, and the stop is cut short. */
static void crash_while_stopping(struct trial *trial)
{
    struct wreck earlier = trial->wreck;
    trial->requests_left = 1 + random_below(&trial->random, 30);
    if (pool_rig_close(trial->rig) < 0)
        churn_fail(trial->churn, "the pool does not close: %s", trial->rig->error.message);
    if (trial->requests_left)
        crash(trial, pick_crash(trial));
    wreck_free(&earlier);
}

static struct pool_plan plan_for(uint64_t seed, struct random *random)
{
    struct pool_plan plan = {.seed = seed};
    plan.disk_bytes = random_chance(random, 40) ? 16 * MIB : 48 * MIB;
    plan.ssd_bytes = random_chance(random, 60) ? 4 * MIB : 0;
    plan.sector_bytes = random_chance(random, 25) ? BLOCK_BYTES : SECTOR_BYTES;
    plan.settings.memory = random_chance(random, 70) ? 256 * KIB : 4 * MIB;
    plan.settings.chunking = (enum chunking)random_below(random, CHUNKING_OFF + 1);
    plan.settings.cache.mode = random_chance(random, 80) ? CACHE_WRITE_BEHIND : CACHE_WRITE_THROUGH;
    plan.settings.cache.chunk_bytes = 128 * KIB;
    return plan;
}

static void run_seed(struct outcome_counts *tally, uint64_t seed)
{
    struct trial trial = {.tally = tally, .random.state = ~seed};
    struct pool_plan plan = plan_for(seed, &trial.random);
    plan.settings.defrag = tally->lacks_mover ? DEFRAG_OFF : DEFRAG_AUTO;
    capture_log();
    trial.rig = pool_rig_new(&plan);
    trial.churn = churn_new(trial.rig);
    trial.churn->asks_for_no_moves = tally->lacks_mover;
    trial.admin.churn = trial.churn;
    watch_devices(&trial);
    current_trial = &trial;
    for (uint64_t end = tally->cuts + CUTS_PER_SEED; tally->cuts < end;) {
        trial.requests_left = 1 + random_below(&trial.random, 4U << random_below(&trial.random, 9));
        trial.churning = true;
        churn_run(trial.churn);
        trial.churning = false;
        cache_admin_wait(&trial.admin);
        tally->moved_blocks += pool_rig_status(trial.rig).moved_bytes / BLOCK_BYTES;
        tally->copies_read += pool_rig_status(trial.rig).cache.metadata_hit_pages;
        if (random_chance(&trial.random, 5)) {
            tally->cuts -= trial.guarantee == GUARANTEE_FLUSHED;
            tally->kills -= trial.guarantee == GUARANTEE_ACKNOWLEDGED;
            crash_while_stopping(&trial);
        }
        recover_and_verify(&trial);
    }
    current_trial = NULL;
    trial.rig->disk.device->observe = NULL;
    trial.rig->disk.device->fault = (struct sim_fault){0};
    if (trial.rig->ssd.device)
        trial.rig->ssd.device->observe = NULL;
    if (pool_rig_close(trial.rig) < 0 || pool_rig_check(trial.rig) != 0)
        churn_fail(trial.churn, "the pool is inconsistent in the end");
    tally->refusals += trial.churn->refusals;
    tally->chores += trial.churn->chores.done;
    churn_free(trial.churn);
    pool_rig_free(trial.rig);
}

static void run_cuts(struct outcome_counts *tally, uint64_t cuts)
{
    for (uint64_t seed = seeded_setting("CRASH_SEED", 1); tally->cuts < cuts; seed++)
        run_seed(tally, seed);
}

TEST(every_promise_holds_through_power_cuts_and_kills)
{
    struct outcome_counts tally = {0};
    run_cuts(&tally, seeded_setting("CRASH_CUTS", DEFAULT_CUTS));
    printf("# %" PRIu64 " power cuts (%" PRIu64 " in recovery, %" PRIu64
           " in commands to the cache), %" PRIu64 " kills, %" PRIu64 " clean and %" PRIu64
           " dirty caches lost, %" PRIu64 " writes refused by a full pool\n",
           tally.cuts, tally.cuts_in_recovery, tally.cuts_in_cache_commands, tally.kills,
           tally.clean_caches_lost, tally.dirty_caches_lost, tally.refusals);
    printf("# %" PRIu64 " kills amid changes to rescue memory, %" PRIu64
           " spells of failed writes, "
           "%" PRIu64 " scrubs, defrags, shrinks, growths and resizes\n",
           tally.kills_in_rescue, tally.failed_writes, tally.chores);
    printf("# %" PRIu64 " blocks moved, and %" PRIu64 " power cuts while the mover worked\n",
           tally.moved_blocks, tally.cuts_in_moves);
    printf("# %" PRIu64 " discards of freed space\n", tally.discards);
    printf("# %" PRIu64 " pages of metadata read from the SSD, %" PRIu64
           " starts with those of a clean stop\n",
           tally.copies_read, tally.copies_kept);
    if (tally.cuts >= DEFAULT_CUTS)
        assert_true(tally.moved_blocks && tally.cuts_in_moves && tally.copies_read &&
                    tally.copies_kept && tally.discards && tally.cuts_in_recovery &&
                    tally.cuts_in_cache_commands && tally.kills && tally.clean_caches_lost &&
                    tally.dirty_caches_lost && tally.refusals && tally.kills_in_rescue &&
                    tally.failed_writes && tally.chores);
}

static int exit_status_without(const struct outcome_counts *surveyed, size_t site)
{
    fflush(stdout);
    pid_t child = fork();
    if (child == 0) {
        struct outcome_counts tally = *surveyed;
        tally.cuts = 0;
        tally.removed = &tally.sites[site];
        if (!freopen("/dev/null", "w", stdout))
            _exit(EXIT_FAILURE);
        run_cuts(&tally, (uint64_t)5 * DEFAULT_CUTS);
        _exit(EXIT_SUCCESS);
    }
    int status = 0;
    waitpid(child, &status, 0);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

TEST(removing_any_one_flush_breaks_a_promise)
{
    struct outcome_counts tally = {.lacks_mover = true};
    for (uint64_t seed = 1; tally.site_count < FLUSH_SITES && seed < 20; seed++)
        run_seed(&tally, seed);
    assert_int_equal(tally.site_count, FLUSH_SITES);
    for (size_t site = 0; site < tally.site_count; site++)
        assert_int_equal(exit_status_without(&tally, site), EXIT_PROMISE_BROKEN);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_promise_holds_through_power_cuts_and_kills),
        cmocka_unit_test(removing_any_one_flush_breaks_a_promise),
    };
    return RUN_TESTS(tests);
}
