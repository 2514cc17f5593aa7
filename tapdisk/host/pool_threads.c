#include "tapdisk/host/pool_threads.h"

#include "common/memory.h"
#include "common/side_loops.h"
#include "policy/placement.h"
#include "tapdisk/device/topology.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#define MAX_HASHERS 8

struct pool_thread_kit {
    struct loop *loop;
    struct workers *hashers;
    struct workers *chores;
};

struct pool_threads {
    struct side_loops *family;
    struct pool_placement *pools;
    size_t pool_count;
    struct pool_thread_kit *kits; /* by thread; the main one need not have a pool */
};

static void place(struct pool_placement *pools, const struct host_config *config, size_t cores)
{
    AUTO_FREE struct device_key(*disks)[2] = allocate_zeroed(config->pool_count, sizeof(*disks));
    for (size_t i = 0; i < config->pool_count; i++) {
        const struct pool_config *pool = &config->pools[i];
        const char *locations[] = {pool->backing, pool->cache_device};
        pools[i].wish = pool->thread;
        for (size_t j = 0; j < ARRAY_SIZE(locations) && locations[j]; j++) {
            /* Shared storage has one scheduler, whichever devices lead to it. */
            if (is_on_ceph(locations[j]) || host_config_find_storage(config, locations[j]))
                pools[i].wish = THREAD_MAIN;
            if (device_is_local(locations[j]) && find_disk_under(locations[j], &disks[i][j]))
                pools[i].disks[j] = disks[i][j].text;
        }
    }
    place_pools(pools, config->pool_count, cores);
}

static bool make_kit(struct pool_thread_kit *kit, struct loop *loop, size_t cores)
{
    kit->loop = loop;
    /* One core is left to the loop. */
    kit->hashers = loop ? workers_new(loop, (unsigned)clamp_u64(cores - 1, 1, MAX_HASHERS)) : NULL;
    kit->chores = kit->hashers ? workers_new(loop, 1) : NULL;
    return kit->chores;
}

struct pool_threads *pool_threads_new(struct loop *main_loop, const struct host_config *config)
{
    struct side_loops *family = side_loops_new(main_loop);
    if (!family)
        return NULL;
    struct pool_threads *threads = NEW(struct pool_threads);
    threads->family = family;
    threads->pool_count = config->pool_count;
    threads->pools = allocate_zeroed(config->pool_count, sizeof(*threads->pools));
    threads->kits = allocate_zeroed(config->pool_count + 1, sizeof(*threads->kits));
    size_t cores = (size_t)sysconf(_SC_NPROCESSORS_ONLN);
    place(threads->pools, config, cores);
    for (size_t i = 0; i < config->pool_count; i++) {
        size_t thread = threads->pools[i].thread;
        if (threads->kits[thread].loop)
            continue;
        AUTO_FREE char *name = format_string("pool %s", config->pools[i].name);
        struct loop *loop = thread == MAIN_THREAD ? main_loop : side_loops_add(family, name);
        if (!make_kit(&threads->kits[thread], loop, cores)) {
            int cause = errno;
            pool_threads_free(threads);
            errno = cause;
            return NULL;
        }
    }
    return threads;
}

void pool_threads_equip(struct pool_threads *threads, size_t index, struct hosted_pool *hosted)
{
    const struct pool_thread_kit *kit = &threads->kits[threads->pools[index].thread];
    hosted->loop = kit->loop;
    hosted->hashers = kit->hashers;
    hosted->chores = kit->chores;
}

int pool_threads_start(struct pool_threads *threads)
{
    return side_loops_start(threads->family);
}

void pool_threads_stop(struct pool_threads *threads)
{
    side_loops_stop(threads->family);
}

void pool_threads_free(struct pool_threads *threads)
{
    for (size_t i = 0; i <= threads->pool_count; i++) {
        if (threads->kits[i].hashers)
            workers_free(threads->kits[i].hashers);
        if (threads->kits[i].chores)
            workers_free(threads->kits[i].chores);
    }
    side_loops_free(threads->family);
    free(threads->kits);
    free(threads->pools);
    free(threads);
}
