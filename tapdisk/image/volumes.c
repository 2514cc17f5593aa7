#include "tapdisk/image/volumes.h"

#include "common/memory.h"
#include "common/side_loops.h"
#include "tapdisk/image/crossing.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct volumes {
    struct image_type type;
    struct loop *loop;
    struct named_pool *pools;
    size_t pool_count;
    struct list images;
};

struct volume_image {
    struct image image;
    struct volume *volume;
    struct stage *volume_stage; /* the image's, unless its pool is on another thread */
    struct list link;
};

static struct volumes *volumes_of(struct image_type *type)
{
    return CONTAINER_OF(type, struct volumes, type);
}

void volumes_add_pool(struct volumes *volumes, struct named_pool pool)
{
    volumes->pools = reallocate(volumes->pools, volumes->pool_count + 1, sizeof(*volumes->pools));
    volumes->pools[volumes->pool_count++] = pool;
}

const struct named_pool *volumes_pool_at(const struct volumes *volumes, size_t index)
{
    return index < volumes->pool_count ? &volumes->pools[index] : NULL;
}

int volumes_find_pool(const struct volumes *volumes, const char *name,
                      const struct named_pool **pool, struct error *error)
{
    char known[256] = "";
    for (size_t i = 0; i < volumes->pool_count; i++) {
        *pool = &volumes->pools[i];
        if (strcmp((*pool)->name, name) == 0)
            return 0;
        snprintf(known + strlen(known), sizeof(known) - strlen(known), "%s%s", i ? ", " : "",
                 (*pool)->name);
    }
    return FAIL(error, -ENOENT, "no pool \"%.200s\"; this tapdisk has %s", name,
                *known ? known : "none: start it with -c tapdisk.yaml");
}

int volumes_locate(const struct volumes *volumes, const char *full_name, struct volume_place *place,
                   struct error *error)
{
    const char *slash = strchr(full_name, '/');
    if (!slash)
        return FAIL(error, -EINVAL, "\"%.200s\" does not name a volume; write POOL/VOLUME",
                    full_name);
    AUTO_FREE char *pool_name = format_string("%.*s", (int)(slash - full_name), full_name);
    place->name = slash + 1;
    return volumes_find_pool(volumes, pool_name, &place->pool, error);
}

static uint64_t size_of(const struct volume *volume)
{
    struct volume_status status;
    volume_get_status(volume, &status);
    return status.size_bytes;
}

static struct image *image_for(struct volumes *volumes, const struct volume_place *place,
                               struct volume *volume)
{
    LIST_EACH (link, &volumes->images) {
        struct volume_image *open = CONTAINER_OF(link, struct volume_image, link);
        if (open->volume == volume)
            return &open->image;
    }
    struct volume_image *opened = NEW(struct volume_image);
    char *target = format_string("%s%s/%s", volumes->type.prefix, place->pool->name, place->name);
    opened->volume = volume;
    struct stage *stage = opened->volume_stage = volume_open(volume);
    opened->image = (struct image){
        .type = &volumes->type,
        .target = target,
        .pool = place->pool->name,
        .guest_name = strchr(target, '/') + 1,
        .stage = stage->loop == volumes->loop ? stage : crossing_new(volumes->loop, stage),
        .size = size_of(volume),
        .device = place->pool->backing,
    };
    list_append(&volumes->images, &opened->link);
    return &opened->image;
}

static void open_image(struct image_type *type, struct image_opening *opening)
{
    PAUSE_SIDE_LOOPS(volumes_of(type)->loop);
    struct volume_place place;
    int result = volumes_locate(volumes_of(type), opening->name, &place, &opening->error);
    struct volume *volume = result == 0 ? pool_find_volume(place.pool->pool, place.name) : NULL;
    if (result == 0 && !volume)
        result = FAIL(&opening->error, -ENOENT, "no volume \"%.200s\"; see tap-ctl volume list",
                      opening->name);
    opening->done(opening, volume ? image_for(volumes_of(type), &place, volume) : NULL, result);
}

static void close_image(struct image *image, struct task *closed)
{
    if (closed)
        loop_defer(image->stage->loop, closed);
    struct volume_image *open = CONTAINER_OF(image, struct volume_image, image);
    PAUSE_SIDE_LOOPS(image->stage->loop);
    if (image->stage != open->volume_stage)
        stage_close(image->stage);
    stage_close(open->volume_stage);
    list_remove(&open->link);
    free(image->target);
    free(open);
}

static void list_volumes(struct image_type *type, name_visitor *visit, void *context)
{
    PAUSE_SIDE_LOOPS(volumes_of(type)->loop);
    const struct named_pool *pool;
    for (size_t i = 0; (pool = volumes_pool_at(volumes_of(type), i)); i++) {
        for (struct volume *volume = NULL; (volume = pool_next_volume(pool->pool, volume));) {
            struct volume_status status;
            volume_get_status(volume, &status);
            AUTO_FREE char *name = format_string("%s/%s", pool->name, status.name);
            visit(context, name);
        }
    }
}

void volumes_follow_sizes(struct volumes *volumes)
{
    PAUSE_SIDE_LOOPS(volumes->loop);
    LIST_EACH (link, &volumes->images) {
        struct volume_image *open = CONTAINER_OF(link, struct volume_image, link);
        open->image.stage->size = open->volume_stage->size;
        if (size_of(open->volume) > open->image.size)
            image_resized(&open->image, size_of(open->volume));
    }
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
    list_init(&volumes->images);
    return volumes;
}

void volumes_free(struct volumes *volumes)
{
    free(volumes->pools);
    free(volumes);
}

struct image_type *volumes_image_type(struct volumes *volumes)
{
    return &volumes->type;
}
