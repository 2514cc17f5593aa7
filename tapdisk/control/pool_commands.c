/* A scrub takes hours, so it belongs to no call: clients start it, ask after it and cancel it. */
#include "tapdisk/control/pool_commands.h"

#include "common/json.h"
#include "common/log.h"
#include "common/memory.h"
#include "common/side_loops.h"
#include "common/units.h"
#include "policy/config/host_config.h"
#include "tapdisk/control/move_commands.h"
#include "tapdisk/control/pool_argument.h"
#include "tapdisk/image/blocking_job.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define MAX_LISTED_RANGES 1000

struct pool_commands {
    struct loop *loop;
    struct volumes *volumes;
    struct move_commands *moves;
    struct list scrubs; /* the latest of each pool */
};

struct growth {
    struct loop *loop;
    struct control_call *call;
    const struct named_pool *pool;
    struct blocking_job measuring;
    uint64_t device_bytes;
    struct pool_call pool_call;
};

struct scrub {
    char *pool_name;
    const struct named_pool *pool; /* NULL unless it is running */
    struct pool_scrub work;
    json_object *lost;
    struct list link;
};

static void finish_growth(struct pool_call *pool_call)
{
    struct growth *growth = CONTAINER_OF(pool_call, struct growth, pool_call);
    if (pool_call->result < 0) {
        error_prefix(&pool_call->error, "pool %s", growth->pool->name);
        control_refuse(growth->call, pool_call->result, &pool_call->error);
    } else {
        PAUSE_SIDE_LOOPS(growth->loop);
        struct pool_status status;
        pool_get_status(growth->pool->pool, &status);
        named_pool_note_growth(growth->pool);
        json_object *result = json_object_new_object();
        json_set_count(result, "capacity_bytes", status.capacity_bytes);
        control_reply(growth->call, result);
    }
    named_pool_release(growth->pool);
    free(growth);
}

static void measure_device(struct blocking_job *blocking)
{
    struct growth *growth = CONTAINER_OF(blocking, struct growth, measuring);
    growth->device_bytes = device_measure(growth->pool->backing);
}

/* After a shrink the device may have been cut, so its size at the opening proves nothing. */
static int check_measurement(const struct growth *growth, struct error *error)
{
    const char *location = device_facts(growth->pool->backing)->location;
    struct pool_status status;
    pool_get_status(growth->pool->pool, &status);
    if (!device_is_local(location) && !is_on_ceph(location) && named_pool_has_shrunk(growth->pool))
        return FAIL(error, -ESTALE,
                    "%s may have been cut since the shrink, and tells its size only on connecting; "
                    "restart its server or tapdisk first",
                    location);
    if (growth->device_bytes < status.device_bytes)
        return FAIL(error, -ENOSPC, "%s has %s, and the pool needs %s; enlarge the device first",
                    location, format_size(growth->device_bytes).text,
                    format_size(status.device_bytes).text);
    return 0;
}

static void grow_pool(struct blocking_job *blocking)
{
    struct growth *growth = CONTAINER_OF(blocking, struct growth, measuring);
    PAUSE_SIDE_LOOPS(growth->loop);
    struct pool_call *call = &growth->pool_call;
    call->result = check_measurement(growth, &call->error);
    if (call->result < 0) {
        finish_growth(call);
        return;
    }
    device_stage(growth->pool->backing)->size = growth->device_bytes;
    pool_grow(growth->pool->pool, call);
}

static void serve_grow(void *context, struct control_call *call, json_object *arguments)
{
    struct pool_commands *commands = context;
    const struct named_pool *pool = working_pool_argument(commands->volumes, call, arguments);
    if (!pool)
        return;
    named_pool_hold(pool);
    struct growth *growth = NEW(struct growth);
    growth->loop = commands->loop;
    growth->call = call;
    growth->pool = pool;
    growth->measuring = (struct blocking_job){.work = measure_device, .done = grow_pool};
    growth->pool_call.done = finish_growth;
    blocking_job_start(commands->loop, &growth->measuring);
}

static void note_loss(struct pool_scrub *work, const struct lost_range *range)
{
    struct scrub *scrub = CONTAINER_OF(work, struct scrub, work);
    if (work->cancelled || json_length(scrub->lost) == MAX_LISTED_RANGES)
        return;
    json_object *entry = json_append_object(scrub->lost);
    json_set_text(entry, "volume", range->volume);
    json_set_count(entry, "offset", range->offset);
    json_set_count(entry, "length", range->length);
}

static void finish_scrub(struct pool_call *call)
{
    struct scrub *scrub = CONTAINER_OF(call, struct scrub, work.call);
    named_pool_hold_for_scrub(scrub->pool, NULL);
    scrub->pool = NULL;
    if (call->result < 0)
        log_warning("pool %s: the scrub did not finish: %s", scrub->pool_name, call->error.message);
    else
        log_info("pool %s: the scrub verified %s, and %s cannot be read", scrub->pool_name,
                 format_size(scrub->work.progress.done_bytes).text,
                 format_size(scrub->work.lost_bytes).text);
}

static struct scrub *scrub_of(struct pool_commands *commands, const struct named_pool *pool)
{
    LIST_EACH (link, &commands->scrubs) {
        struct scrub *scrub = CONTAINER_OF(link, struct scrub, link);
        if (strcmp(scrub->pool_name, pool->name) == 0)
            return scrub;
    }
    struct scrub *scrub = NEW(struct scrub);
    scrub->pool_name = copy_string(pool->name);
    list_append(&commands->scrubs, &scrub->link);
    return scrub;
}

static void start_scrub(struct scrub *scrub, const struct named_pool *pool)
{
    json_object_put(scrub->lost);
    scrub->lost = json_object_new_array();
    scrub->work = (struct pool_scrub){.call.done = finish_scrub, .found = note_loss};
    scrub->pool = pool;
    named_pool_hold_for_scrub(pool, &scrub->work);
    pool_scrub(scrub->pool->pool, &scrub->work);
}

static void serve_scrub(void *context, struct control_call *call, json_object *arguments)
{
    struct pool_commands *commands = context;
    bool starts = json_get_flag(arguments, "start");
    const struct named_pool *pool =
        (starts ? working_pool_argument : open_pool_argument)(commands->volumes, call, arguments);
    if (!pool)
        return;
    struct scrub *scrub = scrub_of(commands, pool);
    if (starts && !scrub->pool)
        start_scrub(scrub, pool);
    scrub->work.cancelled |= json_get_flag(arguments, "cancel");

    json_object *result = json_object_new_object();
    json_set_flag(result, "running", scrub->pool != NULL);
    json_set_count(result, "total_bytes", scrub->work.progress.total_bytes);
    json_set_count(result, "verified_bytes", scrub->work.progress.done_bytes);
    json_set_count(result, "lost_bytes", scrub->work.lost_bytes);
    if (!scrub->pool)
        json_object_object_add(result, "lost", json_object_get(scrub->lost));
    if (!scrub->pool && scrub->work.call.result < 0)
        json_set_text(result, "failure", scrub->work.call.error.message);
    control_reply(call, result);
}

struct pool_commands *pool_commands_new(struct loop *loop, struct control_server *server,
                                        struct volumes *volumes)
{
    struct pool_commands *commands = NEW(struct pool_commands);
    commands->loop = loop;
    commands->volumes = volumes;
    commands->moves = move_commands_new(server, volumes);
    list_init(&commands->scrubs);
    control_register(server, "pool grow", serve_grow, commands);
    control_register(server, "pool scrub", serve_scrub, commands);
    return commands;
}

void pool_commands_free(struct pool_commands *commands)
{
    for (struct list *link; (link = list_pop(&commands->scrubs));) {
        struct scrub *scrub = CONTAINER_OF(link, struct scrub, link);
        free(scrub->pool_name);
        json_object_put(scrub->lost);
        free(scrub);
    }
    move_commands_free(commands->moves);
    free(commands);
}
