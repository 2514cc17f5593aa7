#include "tapdisk/image/volumes.h"

#include "common/log.h"
#include "common/memory.h"
#include "common/side_loops.h"
#include "tapdisk/image/crossing.h"
#include "tapdisk/image/holding_stage.h"
#include "tapdisk/sched/guest.h"

#include <assert.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Less than the hotplug script's, so that xl shows why the pool is away. */
#define OPENING_PATIENCE (20 * SECOND)

struct volumes {
    struct image_type type;
    struct loop *loop;
    struct list pools;
    bool is_stopping;
};

struct listed_pool {
    struct named_pool named;
    struct volumes *volumes;
    struct list link;
    bool is_suspended;
    unsigned holds;
    struct pool_scrub *scrub;
    uint64_t most_device_bytes; /* that it has needed since it opened */
    struct pool_status last_status;
    struct list images;
    struct list waiting_openings;
    struct list guest_names; /* of the volumes that have been open */
};

struct volume_image {
    struct image image;
    const char *name; /* within the pool */
    char *guest_name;
    struct list link;

    /* NULL while the pool is away. */
    struct volume *volume;
    struct stage *volume_stage;
    struct stage *crossing; /* only if the pool is on another thread */
};

struct waiting_opening {
    struct listed_pool *pool;
    struct image_opening *opening;
    struct timer patience;
    struct list link;
};

struct guest_name {
    char *text;
    struct list link;
};

static struct volumes *volumes_of(struct image_type *type)
{
    return CONTAINER_OF(type, struct volumes, type);
}

static struct listed_pool *listed(const struct named_pool *pool)
{
    return CONTAINER_OF(pool, struct listed_pool, named);
}

static struct listed_pool *pool_at(struct list *link)
{
    return CONTAINER_OF(link, struct listed_pool, link);
}

static struct volume_image *image_at(struct list *link)
{
    return CONTAINER_OF(link, struct volume_image, link);
}

const struct named_pool *volumes_pool_at(const struct volumes *volumes, size_t index)
{
    LIST_EACH (link, &volumes->pools)
        if (!pool_at(link)->is_suspended && index-- == 0)
            return &pool_at(link)->named;
    return NULL;
}

const struct named_pool *volumes_any_pool_at(const struct volumes *volumes, size_t index)
{
    LIST_EACH (link, &volumes->pools)
        if (index-- == 0)
            return &pool_at(link)->named;
    return NULL;
}

static int find_any_pool(const struct volumes *volumes, const char *name,
                         const struct named_pool **pool, struct error *error)
{
    char known[256] = "";
    for (size_t i = 0; (*pool = volumes_any_pool_at(volumes, i)); i++) {
        if (strcmp((*pool)->name, name) == 0)
            return 0;
        snprintf(known + strlen(known), sizeof(known) - strlen(known), "%s%s", i ? ", " : "",
                 (*pool)->name);
    }
    return FAIL(error, -ENOENT, "no pool \"%.200s\"; this tapdisk has %s", name,
                *known ? known : "none: start it with -c tapdisk.yaml");
}

static int refuse_suspended(const struct named_pool *pool, struct error *error)
{
    if (listed(pool)->is_suspended)
        return FAIL(error, -ENODEV, "pool %s is unavailable: %s", pool->name, pool->reason.message);
    return 0;
}

int volumes_find_pool(const struct volumes *volumes, const char *name,
                      const struct named_pool **pool, struct error *error)
{
    int result = find_any_pool(volumes, name, pool, error);
    return result < 0 ? result : refuse_suspended(*pool, error);
}

int volumes_find_working_pool(const struct volumes *volumes, const char *name,
                              const struct named_pool **pool, struct error *error)
{
    int result = volumes_find_pool(volumes, name, pool, error);
    if (result == 0 && (*pool)->trouble == POOL_STALLED)
        return FAIL(error, -EAGAIN, "pool %s is stalled: %s", name, (*pool)->reason.message);
    return result;
}

static int locate(const struct volumes *volumes, pool_finder *find, const char *full_name,
                  struct volume_place *place, struct error *error)
{
    const char *slash = strchr(full_name, '/');
    if (!slash)
        return FAIL(error, -EINVAL, "\"%.200s\" does not name a volume; write POOL/VOLUME",
                    full_name);
    AUTO_FREE char *pool_name = format_string("%.*s", (int)(slash - full_name), full_name);
    place->name = slash + 1;
    return find(volumes, pool_name, &place->pool, error);
}

int volumes_locate(const struct volumes *volumes, const char *full_name, struct volume_place *place,
                   struct error *error)
{
    return locate(volumes, volumes_find_working_pool, full_name, place, error);
}

static struct volume_status status_of(const struct volume *volume)
{
    struct volume_status status;
    volume_get_status(volume, &status);
    return status;
}

/* Returns the stage through which the main loop reaches the volume. */
static struct stage *connect_image(struct listed_pool *pool, struct volume_image *open,
                                   struct volume *volume)
{
    open->volume = volume;
    open->volume_stage = volume_open(volume);
    open->image.device = pool->named.backing;
    if (open->volume_stage->loop == pool->volumes->loop)
        return open->volume_stage;
    return open->crossing = crossing_new(pool->volumes->loop, open->volume_stage);
}

static void disconnect_image(struct volume_image *open)
{
    if (open->crossing)
        stage_close(open->crossing);
    if (open->volume_stage)
        stage_close(open->volume_stage);
    open->volume = NULL;
    open->volume_stage = open->crossing = NULL;
    open->image.device = NULL;
}

static void remember_guest(struct listed_pool *pool, const char *text)
{
    LIST_EACH (link, &pool->guest_names)
        if (strcmp(CONTAINER_OF(link, struct guest_name, link)->text, text) == 0)
            return;
    struct guest_name *name = NEW(struct guest_name);
    name->text = copy_string(text);
    list_append(&pool->guest_names, &name->link);
}

static void free_guest_name(struct guest_name *name)
{
    list_remove(&name->link);
    free(name->text);
    free(name);
}

static struct image *image_for(struct listed_pool *pool, const char *name, struct volume *volume)
{
    LIST_EACH (link, &pool->images)
        if (image_at(link)->volume == volume)
            return &image_at(link)->image;
    struct image_type *type = &pool->volumes->type;
    struct volume_image *opened = NEW(struct volume_image);
    opened->guest_name = copy_string(status_of(volume).name);
    opened->image = (struct image){
        .type = type,
        .target = format_string("%s%s/%s", type->prefix, pool->named.name, name),
        .pool = pool->named.name,
        .guest_name = opened->guest_name,
        .size = status_of(volume).size_bytes,
    };
    opened->name = strchr(opened->image.target, '/') + 1;
    opened->image.stage = holding_stage_new(connect_image(pool, opened, volume));
    list_append(&pool->images, &opened->link);
    remember_guest(pool, opened->guest_name);
    return &opened->image;
}

static void open_at(const struct volume_place *place, struct image_opening *opening)
{
    int result = refuse_suspended(place->pool, &opening->error);
    struct volume *volume = result == 0 ? pool_find_volume(place->pool->pool, place->name) : NULL;
    if (result == 0 && !volume)
        result = FAIL(&opening->error, -ENOENT, "no volume \"%.200s\"; see tap-ctl volume list",
                      opening->name);
    opening->done(opening, volume ? image_for(listed(place->pool), place->name, volume) : NULL,
                  result);
}

static void end_waiting(struct timer *timer)
{
    struct waiting_opening *waiting = CONTAINER_OF(timer, struct waiting_opening, patience);
    struct listed_pool *pool = waiting->pool;
    struct image_opening *opening = waiting->opening;
    PAUSE_SIDE_LOOPS(pool->volumes->loop);
    timer_stop(pool->volumes->loop, timer);
    list_remove(&waiting->link);
    free(waiting);
    open_at(&(struct volume_place){&pool->named, strchr(opening->name, '/') + 1}, opening);
}

static void end_all_waiting(struct listed_pool *pool)
{
    for (struct list *link; (link = list_pop(&pool->waiting_openings));)
        end_waiting(&CONTAINER_OF(link, struct waiting_opening, link)->patience);
}

static void await_pool(struct listed_pool *pool, const char *name, struct image_opening *opening)
{
    LIST_EACH (link, &pool->images) {
        if (strcmp(image_at(link)->name, name) == 0) {
            opening->done(opening, &image_at(link)->image, 0);
            return;
        }
    }
    struct waiting_opening *waiting = NEW(struct waiting_opening);
    *waiting =
        (struct waiting_opening){.pool = pool, .opening = opening, .patience.fire = end_waiting};
    list_append(&pool->waiting_openings, &waiting->link);
    timer_start(pool->volumes->loop, &waiting->patience, OPENING_PATIENCE);
}

static void open_image(struct image_type *type, struct image_opening *opening)
{
    struct volumes *volumes = volumes_of(type);
    PAUSE_SIDE_LOOPS(volumes->loop);
    struct volume_place place;
    int result = locate(volumes, find_any_pool, opening->name, &place, &opening->error);
    if (result < 0)
        opening->done(opening, NULL, result);
    else if (listed(place.pool)->is_suspended && !volumes->is_stopping)
        await_pool(listed(place.pool), place.name, opening);
    else
        open_at(&place, opening);
}

static void close_image(struct image *image, struct task *closed)
{
    if (closed)
        loop_defer(image->stage->loop, closed);
    struct volume_image *open = CONTAINER_OF(image, struct volume_image, image);
    PAUSE_SIDE_LOOPS(image->stage->loop);
    stage_close(image->stage);
    disconnect_image(open);
    list_remove(&open->link);
    free(image->target);
    free(open->guest_name);
    free(open);
}

static void list_volumes(struct image_type *type, name_visitor *visit, void *context)
{
    PAUSE_SIDE_LOOPS(volumes_of(type)->loop);
    const struct named_pool *pool;
    for (size_t i = 0; (pool = volumes_pool_at(volumes_of(type), i)); i++) {
        for (struct volume *volume = NULL; (volume = pool_next_volume(pool->pool, volume));) {
            AUTO_FREE char *name = format_string("%s/%s", pool->name, status_of(volume).name);
            visit(context, name);
        }
    }
}

static void follow_size(struct volume_image *open)
{
    if (!open->volume)
        return;
    open->image.stage->size = open->volume_stage->size;
    if (open->crossing)
        open->crossing->size = open->volume_stage->size;
    if (status_of(open->volume).size_bytes > open->image.size)
        image_resized(&open->image, status_of(open->volume).size_bytes);
}

void volumes_follow_sizes(struct volumes *volumes)
{
    PAUSE_SIDE_LOOPS(volumes->loop);
    LIST_EACH (pool, &volumes->pools)
        LIST_EACH (link, &pool_at(pool)->images)
            follow_size(image_at(link));
}

static bool may_name_a_volume(const struct listed_pool *pool, const char *name)
{
    LIST_EACH (link, &pool->images)
        if (strcmp(image_at(link)->guest_name, name) == 0)
            return true;
    return pool->is_suspended || pool_find_volume(pool->named.pool, name);
}

static bool is_in_another_pool(const struct volumes *volumes, const char *name)
{
    const struct named_pool *pool;
    for (size_t i = 0; (pool = volumes_pool_at(volumes, i)); i++)
        if (may_name_a_volume(listed(pool), name))
            return true;
    return false;
}

void volumes_forget_guests(struct volumes *volumes, struct guests *guests)
{
    PAUSE_SIDE_LOOPS(volumes->loop);
    LIST_EACH (pool, &volumes->pools) {
        LIST_EACH (link, &pool_at(pool)->guest_names) {
            struct guest_name *name = CONTAINER_OF(link, struct guest_name, link);
            if (may_name_a_volume(pool_at(pool), name->text) ||
                is_in_another_pool(volumes, name->text))
                continue;
            struct guest *guest = guests_get(guests, name->text);
            guest_forget(guest);
            guest_put(guest);
            free_guest_name(name);
        }
    }
}

bool volumes_have_waiters(const struct volumes *volumes)
{
    LIST_EACH (pool, &volumes->pools)
        LIST_EACH (link, &pool_at(pool)->images)
            if (holding_stage_has_waiters(image_at(link)->image.stage))
                return true;
    return false;
}

void volumes_stop_waiting(struct volumes *volumes)
{
    volumes->is_stopping = true;
    LIST_EACH (link, &volumes->pools)
        end_all_waiting(pool_at(link));
}

void named_pool_hold(const struct named_pool *pool)
{
    listed(pool)->holds++;
}

void named_pool_release(const struct named_pool *pool)
{
    assert(listed(pool)->holds > 0);
    listed(pool)->holds--;
}

void named_pool_hold_for_scrub(const struct named_pool *pool, struct pool_scrub *scrub)
{
    listed(pool)->scrub = scrub;
}

bool named_pool_is_in_use(const struct named_pool *pool)
{
    return !list_is_empty(&listed(pool)->images);
}

void named_pool_get_status(const struct named_pool *pool, struct pool_status *status)
{
    if (pool->pool)
        pool_get_status(pool->pool, status);
    else
        *status = listed(pool)->last_status;
    if (pool->trouble != POOL_UNTROUBLED)
        status->state = pool->trouble == POOL_STALLED ? "stalled" : "unavailable";
}

static uint64_t device_bytes_of(const struct named_pool *pool)
{
    struct pool_status status;
    pool_get_status(pool->pool, &status);
    return status.device_bytes;
}

void named_pool_note_growth(const struct named_pool *pool)
{
    listed(pool)->most_device_bytes =
        max_u64(listed(pool)->most_device_bytes, device_bytes_of(pool));
}

bool named_pool_has_shrunk(const struct named_pool *pool)
{
    return device_bytes_of(pool) < listed(pool)->most_device_bytes;
}

void named_pool_suspend(struct named_pool *named)
{
    struct listed_pool *pool = listed(named);
    pool->is_suspended = true;
    if (pool->scrub)
        pool->scrub->cancelled = true;
    LIST_EACH (link, &pool->images)
        holding_stage_hold(image_at(link)->image.stage);
}

bool named_pool_let_go(struct named_pool *named)
{
    struct listed_pool *pool = listed(named);
    pool_cancel_calls(named->pool);
    bool is_busy = pool->holds > 0 || pool->scrub;
    LIST_EACH (link, &pool->images) {
        if (holding_stage_is_busy(image_at(link)->image.stage))
            is_busy = true;
        else
            disconnect_image(image_at(link));
    }
    if (is_busy)
        return false;
    pool_get_status(named->pool, &pool->last_status);
    pool->last_status.cache = (struct cache_status){.state = "none"};
    pool->last_status.job_count = 0;
    named->pool = NULL;
    named->backing = NULL;
    return true;
}

static void resume_image(struct listed_pool *pool, struct volume_image *open)
{
    struct volume *volume = pool_find_volume(pool->named.pool, open->name);
    if (!volume || status_of(volume).size_bytes < open->image.size ||
        status_of(volume).read_only != open->image.stage->read_only) {
        log_error("%s did not outlast its pool's outage; its requests fail until it is closed",
                  open->image.target);
        holding_stage_resume(open->image.stage, NULL);
        return;
    }
    holding_stage_resume(open->image.stage, connect_image(pool, open, volume));
    follow_size(open);
}

void named_pool_resume(struct named_pool *named, struct pool *opened, struct device *backing)
{
    struct listed_pool *pool = listed(named);
    named->pool = opened;
    named->backing = backing;
    pool->is_suspended = false;
    pool->most_device_bytes = device_bytes_of(named);
    LIST_EACH (link, &pool->images)
        resume_image(pool, image_at(link));
    end_all_waiting(pool);
}

struct named_pool *volumes_add_pool(struct volumes *volumes, struct named_pool named)
{
    struct listed_pool *pool = NEW(struct listed_pool);
    pool->named = named;
    pool->volumes = volumes;
    pool->is_suspended = !named.pool;
    pool->last_status.cache.state = "none";
    list_init(&pool->images);
    list_init(&pool->waiting_openings);
    list_init(&pool->guest_names);
    list_append(&volumes->pools, &pool->link);
    return &pool->named;
}

void volumes_remove_pool(struct named_pool *named)
{
    struct listed_pool *pool = listed(named);
    assert(pool->is_suspended && !named_pool_is_in_use(named));
    list_remove(&pool->link);
    end_all_waiting(pool);
    LIST_EACH (link, &pool->guest_names)
        free_guest_name(CONTAINER_OF(link, struct guest_name, link));
    free(pool);
}

struct volumes *volumes_new(struct loop *loop)
{
    struct volumes *volumes = NEW(struct volumes);
    volumes->type = (struct image_type){
        .prefix = "svd:",
        .form = "svd:POOL/VOLUME",
        .open = open_image,
        .close = close_image,
        .list = list_volumes,
    };
    volumes->loop = loop;
    list_init(&volumes->pools);
    return volumes;
}

void volumes_free(struct volumes *volumes)
{
    LIST_EACH (link, &volumes->pools) {
        named_pool_suspend(&pool_at(link)->named);
        volumes_remove_pool(&pool_at(link)->named);
    }
    free(volumes);
}

struct image_type *volumes_image_type(struct volumes *volumes)
{
    return &volumes->type;
}
