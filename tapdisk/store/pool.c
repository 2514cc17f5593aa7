/* Puts the layers together, and takes them apart again. */
#include "tapdisk/store/pool.h"

#include "common/memory.h"
#include "tapdisk/store/history.h"
#include "tapdisk/store/io/superblock.h"
#include "tapdisk/store/jobs/check.h"
#include "tapdisk/store/pool_state.h"
#include "tapdisk/store/space/damage.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* An index larger than this would never fill. */
#define INDEX_BYTES_PER_BLOCK 32

/* An index of this size holds all its lasting entries several times over. */
#define AMPLE_INDEX_BYTES_PER_BLOCK 4

/* Of maps and counts, with room for the summaries in use and for the mover's loan. */
#define PAGE_BYTES_PER_BLOCK 28

#define RESCUE_MAX_BYTES (32 * MIB)

size_t pool_rescue_bytes(const struct pool_settings *settings)
{
    return round_up(clamp_u64(settings->memory / 8, RESCUE_MIN_BYTES, RESCUE_MAX_BYTES),
                    BLOCK_BYTES);
}

const char *pool_identify(const void *first_block)
{
    if (superblock_has_magic(first_block))
        return "a pool";
    return cache_identify(first_block) ? "a pool's cache" : NULL;
}

static uint64_t index_share(const struct pool_setup *setup, const struct layout *layout,
                            uint64_t memory)
{
    const struct pool_settings *settings = &setup->settings;
    if (settings->chunking == CHUNKING_OFF)
        return 0;
    /* A shrink leaves the index its size, on which some of its logged entries depend. */
    uint64_t blocks =
        max_u64(layout->segment_count * SEGMENT_BLOCKS, (layout->index_blocks - 1) * INDEX_RECORDS);
    /* A random write needs no seek if it finds its pages in memory, or else on an SSD. */
    uint64_t spare =
        setup->cache.stage ? memory : memory - min_u64(memory, blocks * PAGE_BYTES_PER_BLOCK);
    uint64_t usual = min_u64(memory * 5 / 8, max_u64(spare, blocks * AMPLE_INDEX_BYTES_PER_BLOCK));
    /* Rescue memory from a run with a larger `memory:` may have left less than was asked for. */
    uint64_t wanted =
        settings->index_bytes ? min_u64(settings->index_bytes, memory * 7 / 8) : usual;
    return min_u64(wanted, blocks * INDEX_BYTES_PER_BLOCK);
}

static void note_commit(void *context)
{
    cache_binding_note_commit(((struct pool *)context)->binding);
}

static void note_growth(void *context)
{
    allocator_resize(((struct pool *)context)->space);
}

static void note_failed_page(void *context, uint64_t address, int cause)
{
    damage_note(((struct pool *)context)->space, (struct damaged_block){.address = address}, cause,
                NULL);
}

static void note_mended_page(void *context, uint64_t address)
{
    damage_forget(((struct pool *)context)->space, address, 1);
}

static void start_reaping(void *context)
{
    struct pool *pool = context;
    reaper_start(pool->reaper);
    mover_note_deletion(pool->mover);
}

static void add_upper_layers(struct pool *pool, const struct pool_setup *setup,
                             uint64_t index_memory)
{
    struct callback reap = {start_reaping, pool};
    pool->space = space_new(&pool->backing, pool->txn);
    catalog_init(&pool->catalog, &pool->backing, pool->txn, pool->space);
    pool->dedup = dedup_new(&pool->backing, pool->txn, pool->space, setup, index_memory);
    pool->volumes = volume_set_new(&pool->catalog, pool->dedup, setup, reap);
    pool->binding = volume_set_binding(pool->volumes);
    jobs_init(&pool->jobs, &pool->catalog, pool->volumes, reap);
    pool->reaper = reaper_new(&pool->jobs);
    pool->discarder = discarder_new(&pool->jobs, setup);
    pool->mover = mover_new(&pool->jobs, pool->dedup, &setup->settings);
    txn_listen(pool->txn, &(struct txn_listener){note_commit, note_growth, note_failed_page,
                                                 note_mended_page, pool});
}

static struct pool *pool_new(const struct pool_setup *setup, enum pool_purpose purpose)
{
    struct pool *pool = NEW(struct pool);
    backing_init(&pool->backing, setup, purpose);
    return pool;
}

static void pool_free(struct pool *pool)
{
    if (pool->space) {
        damage_stop(pool->space);
        cache_binding_close(pool->binding);
    }
    if (pool->txn)
        txn_free(pool->txn);
    if (pool->space) {
        mover_free(pool->mover);
        discarder_free(pool->discarder);
        reaper_free(pool->reaper);
        volume_set_free(pool->volumes);
        dedup_free(pool->dedup);
        catalog_destroy(&pool->catalog);
        space_free(pool->space);
    }
    backing_destroy(&pool->backing);
    free(pool);
}

/* Recovers the pool and reads its catalog, or frees it. No page goes home yet. */
static int load(struct pool *pool, const struct pool_setup *setup, bool *complete,
                struct error *error)
{
    struct backing *backing = &pool->backing;
    int result = superblock_load(backing, error);
    if (result == 0)
        result = history_check_name(backing, setup, error);

    /* The rescue memory comes out of `memory:`, and the index and the pages share the rest. */
    const struct pool_settings *settings = &setup->settings;
    uint64_t memory = settings->memory - min_u64(setup->rescue_bytes, settings->memory / 2);
    uint64_t index_memory = index_share(setup, &backing->layout, memory);
    struct pool_user last = backing->record.user;
    struct pool_user user = history_user(setup);
    if (result == 0) {
        pool->txn = txn_new(backing, setup, memory - index_memory);
        if (pool->has_outdated_catalog) {
            backing->record.suspects = (struct suspect_volumes){true, ALL_VOLUMES};
            pager_take_outdated(pool->txn);
        }
        result = txn_recover(pool->txn, &user, complete, error);
    }
    if (result == 0) {
        if (*last.name && strcmp(last.name, setup->name) != 0)
            log_warning("pool %s: it was called %s until now", setup->name, last.name);
        add_upper_layers(pool, setup, index_memory);
        result = catalog_load(&pool->catalog, error);
    }
    if (result < 0)
        pool_free(pool);
    return result;
}

int pool_open(const struct pool_setup *setup, struct pool **opened, struct error *error)
{
    struct pool *pool = pool_new(setup, PURPOSE_SERVE);
    bool complete = false;
    int result = load(pool, setup, &complete, error);
    if (result < 0)
        return result;
    checkpoint_enable(pool->txn);
    index_log_start(pool->dedup);
    result = damage_start(pool->space) < 0 ? FAIL(error, -EIO, "%s", pool->backing.failure.message)
                                           : mover_load(pool->mover, error);
    if (result == 0)
        result = cache_binding_open(pool->binding, complete, error);
    if (result < 0) {
        mover_stop(pool->mover);
        index_log_stop(pool->dedup);
        pool_free(pool);
        return result;
    }
    txn_note_complete(pool->txn);
    backing_enter(&pool->backing, POOL_SERVING);
    mover_start(pool->mover);
    discarder_start(pool->discarder);
    reaper_start(pool->reaper);
    pool->warmer = warmer_start(&pool->jobs);
    *opened = pool;
    return 0;
}

int pool_close(struct pool *pool, struct error *error)
{
    backing_enter(&pool->backing, POOL_CLOSING);
    mover_stop(pool->mover);
    warmer_stop(pool->warmer);
    discarder_stop(pool->discarder);
    reaper_stop(pool->reaper);
    index_log_stop(pool->dedup);
    cache_binding_stop(pool->binding);
    damage_stop(pool->space);
    int result = txn_stop(pool->txn, error);
    pool_free(pool);
    return result;
}

/* The cache is left alone. Its intents wait for the next start, unless the pool has them all. */
int pool_check(const struct pool_setup *setup, struct pool_check *check, struct error *error)
{
    enum pool_purpose purpose = !check->repair ? PURPOSE_CHECK
                                : check->erase ? PURPOSE_ERASE
                                               : PURPOSE_REPAIR;
    struct pool *pool = pool_new(setup, purpose);
    check->problems = 0;
    check->lost_bytes = 0;
    check->suspect_count = 0;
    check->unreadable_nodes = 0;
    bool complete = false;
    int result = load(pool, setup, &complete, error);
    /* The disk may have lost the writes of both twins of a page. */
    if (result == -EBADMSG && check->repair) {
        pool = pool_new(setup, purpose);
        pool->has_outdated_catalog = true;
        result = load(pool, setup, &complete, error);
    }
    if (result < 0)
        return result;
    result = check_run(&pool->jobs, check, setup->settings.memory, error);
    if (complete)
        cache_binding_do_without(pool->binding);
    struct error later;
    int closed = pool_close(pool, result < 0 ? &later : error);
    return result < 0 ? result : closed;
}

static const char *state_name(const struct pool *pool)
{
    if (backing_has_failed(&pool->backing))
        return "failed";
    if (space_available(pool->space) == 0)
        return "full";
    return space_is_nearly_full(pool->space) ? "nearly-full" : "ok";
}

void pool_get_status(const struct pool *pool, struct pool_status *status)
{
    const struct root_page *root = txn_root(pool->txn);
    struct layout recorded = pool->backing.layout;
    recorded.segment_count = pool->backing.record.segment_count;
    *status = (struct pool_status){
        .state = state_name(pool),
        .capacity_bytes = space_capacity(pool->space) * BLOCK_BYTES,
        .used_bytes = root->data_blocks * BLOCK_BYTES,
        .metadata_bytes = root->page_blocks * BLOCK_BYTES,
        .logical_bytes = catalog_logical_bytes(&pool->catalog),
        .deleting_bytes = catalog_deleting_bytes(&pool->catalog),
        .discarded_bytes = discarder_bytes(pool->discarder),
        .moved_bytes = mover_moved_bytes(pool->mover),
        .device_bytes = layout_device_bytes(&recorded),
        .fragmentation = mover_fragmentation(pool->mover),
        .index_entries = dedup_index_entries(pool->dedup),
        .checksum_errors = pool->backing.checksum_errors,
        .damaged_blocks = damage_count(pool->space),
        .repaired_blocks = root->damage.repaired,
        .last_scrub = root->damage.last_scrub,
    };
    status->job_count = jobs_list(&pool->jobs, status->jobs, ARRAY_SIZE(status->jobs));
    cache_binding_get_status(pool->binding, &status->cache);
}
