#include "tapdisk/control/volume_commands.h"

#include "common/json.h"
#include "common/memory.h"

#include <errno.h>
#include <stdlib.h>

struct change {
    struct pool_call pool_call;
    struct control_call *call;
    struct volumes *volumes;
    struct volume_place place;
};

static void finish_change(struct pool_call *pool_call)
{
    struct change *change = CONTAINER_OF(pool_call, struct change, pool_call);
    volumes_follow_sizes(change->volumes);
    if (pool_call->result < 0) {
        error_prefix(&pool_call->error, "pool %s", change->place.pool->name);
        control_refuse(change->call, pool_call->result, &pool_call->error);
    } else {
        control_reply(change->call, NULL);
    }
    free(change);
}

static int locate(struct volumes *volumes, json_object *arguments, const char *key,
                  struct volume_place *place, struct error *error)
{
    const char *name = json_get_text(arguments, key);
    if (!name)
        return FAIL(error, -EINVAL, "the request lacks the text \"%s\"", key);
    return volumes_locate(volumes, name, place, error);
}

/* Returns NULL once it has refused the call. */
static struct change *begin_change(struct volumes *volumes, struct control_call *call,
                                   json_object *arguments)
{
    struct error error;
    struct volume_place place;
    int result = locate(volumes, arguments, "volume", &place, &error);
    if (result < 0) {
        control_refuse(call, result, &error);
        return NULL;
    }
    struct change *change = NEW(struct change);
    change->pool_call.done = finish_change;
    change->call = call;
    change->volumes = volumes;
    change->place = place;
    return change;
}

static void serve_create(void *volumes, struct control_call *call, json_object *arguments)
{
    struct change *change = begin_change(volumes, call, arguments);
    if (!change)
        return;
    struct volume_spec spec = {
        .name = change->place.name,
        .size_bytes = json_get_count(arguments, "size_bytes"),
        .dedup = !json_get_flag(arguments, "no_dedup"),
    };
    pool_create_volume(change->place.pool->pool, &spec, &change->pool_call);
}

static void serve_delete(void *volumes, struct control_call *call, json_object *arguments)
{
    struct change *change = begin_change(volumes, call, arguments);
    if (change)
        pool_delete_volume(change->place.pool->pool, change->place.name, &change->pool_call);
}

static void serve_resize(void *volumes, struct control_call *call, json_object *arguments)
{
    struct change *change = begin_change(volumes, call, arguments);
    if (change)
        pool_resize_volume(change->place.pool->pool, change->place.name,
                           json_get_count(arguments, "size_bytes"), &change->pool_call);
}

static void serve_clone(void *volumes, struct control_call *call, json_object *arguments)
{
    struct change *change = begin_change(volumes, call, arguments);
    if (!change)
        return;
    struct error error;
    struct volume_place source;
    int result = locate(volumes, arguments, "source", &source, &error);
    if (result == 0 && source.pool != change->place.pool)
        result = FAIL(&error, -EXDEV,
                      "pools %s and %s share no blocks; export the volume and import it instead",
                      source.pool->name, change->place.pool->name);
    if (result < 0) {
        control_refuse(call, result, &error);
        free(change);
        return;
    }
    pool_clone_volume(source.pool->pool, source.name, change->place.name,
                      json_get_flag(arguments, "read_only"), &change->pool_call);
}

static void describe_volumes(const struct named_pool *pool, json_object *entries)
{
    for (struct volume *volume = NULL; (volume = pool_next_volume(pool->pool, volume));) {
        struct volume_status status;
        volume_get_status(volume, &status);
        AUTO_FREE char *name = format_string("%s/%s", pool->name, status.name);
        json_object *entry = json_append_object(entries);
        json_set_text(entry, "name", name);
        json_set_count(entry, "size_bytes", status.size_bytes);
        json_set_count(entry, "mapped_bytes", status.mapped_bytes);
        json_set_flag(entry, "dedup", status.dedup);
        json_set_flag(entry, "read_only", status.read_only);
        json_set_flag(entry, "in_use", status.in_use);
    }
}

static void serve_list(void *volumes, struct control_call *call, json_object *arguments)
{
    struct error error;
    const struct named_pool *chosen = NULL;
    const char *name = json_get_text(arguments, "pool");
    int result = name ? volumes_find_pool(volumes, name, &chosen, &error) : 0;
    if (result < 0) {
        control_refuse(call, result, &error);
        return;
    }
    json_object *listing = json_object_new_object();
    json_object *entries = json_set_array(listing, "volumes");
    const struct named_pool *pool;
    for (size_t i = 0; (pool = volumes_pool_at(volumes, i)); i++)
        if (!chosen || pool == chosen)
            describe_volumes(pool, entries);
    control_reply(call, listing);
}

void volume_commands_register(struct control_server *server, struct volumes *volumes)
{
    control_register(server, "volume create", serve_create, volumes);
    control_register(server, "volume delete", serve_delete, volumes);
    control_register(server, "volume resize", serve_resize, volumes);
    control_register(server, "volume clone", serve_clone, volumes);
    control_register(server, "volume list", serve_list, volumes);
}
