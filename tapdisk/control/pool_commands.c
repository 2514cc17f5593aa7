/* A scrub takes hours, so it belongs to no call: clients start it, ask after it and cancel it. */
#include "tapdisk/control/pool_commands.h"

#include "common/json.h"
#include "common/log.h"
#include "common/memory.h"
#include "common/side_loops.h"
#include "common/units.h"

#include <stdlib.h>

#define MAX_LISTED_RANGES 1000

struct pool_commands {
    struct loop *loop;
    struct volumes *volumes;
    struct workers *measurer;
    struct list scrubs; /* the latest of each pool */
};

struct growth {
    struct loop *loop;
    struct control_call *call;
    const struct named_pool *pool;
    struct job measuring;
    uint64_t device_bytes;
    struct pool_call pool_call;
};

struct scrub {
    const struct named_pool *pool;
    struct pool_scrub work;
    bool is_running;
    json_object *lost;
    struct list link;
};

/* Returns NULL once it has refused the call. */
static const struct named_pool *find_pool(struct pool_commands *commands, struct control_call *call,
                                          json_object *arguments)
{
    struct error error;
    const struct named_pool *pool;
    const char *name = json_get_text(arguments, "pool");
    int result = volumes_find_pool(commands->volumes, name ? name : "", &pool, &error);
    if (result < 0)
        control_refuse(call, result, &error);
    return result < 0 ? NULL : pool;
}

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
        json_object *result = json_object_new_object();
        json_set_count(result, "capacity_bytes", status.capacity_bytes);
        control_reply(growth->call, result);
    }
    free(growth);
}

static void measure_device(struct job *job)
{
    struct growth *growth = CONTAINER_OF(job, struct growth, measuring);
    growth->device_bytes = device_measure(growth->pool->backing);
}

static void grow_pool(struct job *job)
{
    struct growth *growth = CONTAINER_OF(job, struct growth, measuring);
    PAUSE_SIDE_LOOPS(growth->loop);
    struct stage *stage = device_stage(growth->pool->backing);
    stage->size = max_u64(stage->size, growth->device_bytes);
    pool_grow(growth->pool->pool, &growth->pool_call);
}

static void serve_grow(void *context, struct control_call *call, json_object *arguments)
{
    struct pool_commands *commands = context;
    const struct named_pool *pool = find_pool(commands, call, arguments);
    if (!pool)
        return;
    struct growth *growth = NEW(struct growth);
    growth->loop = commands->loop;
    growth->call = call;
    growth->pool = pool;
    growth->measuring = (struct job){.work = measure_device, .done = grow_pool};
    growth->pool_call.done = finish_growth;
    workers_submit(commands->measurer, &growth->measuring);
}

static void note_loss(struct pool_scrub *work, const struct lost_range *range)
{
    struct scrub *scrub = CONTAINER_OF(work, struct scrub, work);
    if (json_length(scrub->lost) == MAX_LISTED_RANGES)
        return;
    json_object *entry = json_append_object(scrub->lost);
    json_set_text(entry, "volume", range->volume);
    json_set_count(entry, "offset", range->offset);
    json_set_count(entry, "length", range->length);
}

static void finish_scrub(struct pool_call *call)
{
    struct scrub *scrub = CONTAINER_OF(call, struct scrub, work.call);
    scrub->is_running = false;
    if (call->result < 0)
        log_warning("pool %s: the scrub did not finish: %s", scrub->pool->name,
                    call->error.message);
    else
        log_info("pool %s: the scrub verified %s, and %s cannot be read", scrub->pool->name,
                 format_size(scrub->work.verified_bytes).text,
                 format_size(scrub->work.lost_bytes).text);
}

static struct scrub *scrub_of(struct pool_commands *commands, const struct named_pool *pool)
{
    LIST_EACH (link, &commands->scrubs) {
        struct scrub *scrub = CONTAINER_OF(link, struct scrub, link);
        if (scrub->pool == pool)
            return scrub;
    }
    struct scrub *scrub = NEW(struct scrub);
    scrub->pool = pool;
    list_append(&commands->scrubs, &scrub->link);
    return scrub;
}

static void start_scrub(struct scrub *scrub)
{
    json_object_put(scrub->lost);
    scrub->lost = json_object_new_array();
    scrub->work = (struct pool_scrub){.call.done = finish_scrub, .found = note_loss};
    scrub->is_running = true;
    pool_scrub(scrub->pool->pool, &scrub->work);
}

static void serve_scrub(void *commands, struct control_call *call, json_object *arguments)
{
    const struct named_pool *pool = find_pool(commands, call, arguments);
    if (!pool)
        return;
    struct scrub *scrub = scrub_of(commands, pool);
    if (json_get_flag(arguments, "start") && !scrub->is_running)
        start_scrub(scrub);
    scrub->work.cancelled |= json_get_flag(arguments, "cancel");

    json_object *result = json_object_new_object();
    json_set_flag(result, "running", scrub->is_running);
    json_set_count(result, "total_bytes", scrub->work.total_bytes);
    json_set_count(result, "verified_bytes", scrub->work.verified_bytes);
    json_set_count(result, "lost_bytes", scrub->work.lost_bytes);
    if (!scrub->is_running)
        json_object_object_add(result, "lost", json_object_get(scrub->lost));
    if (!scrub->is_running && scrub->work.call.result < 0)
        json_set_text(result, "failure", scrub->work.call.error.message);
    control_reply(call, result);
}

struct pool_commands *pool_commands_new(struct loop *loop, struct control_server *server,
                                        struct volumes *volumes)
{
    struct workers *measurer = workers_new(loop, 1);
    if (!measurer)
        return NULL;
    struct pool_commands *commands = NEW(struct pool_commands);
    commands->loop = loop;
    commands->volumes = volumes;
    commands->measurer = measurer;
    list_init(&commands->scrubs);
    control_register(server, "pool grow", serve_grow, commands);
    control_register(server, "pool scrub", serve_scrub, commands);
    return commands;
}

static void cancel_scrubs(struct pool_commands *commands)
{
    PAUSE_SIDE_LOOPS(commands->loop);
    LIST_EACH (link, &commands->scrubs)
        CONTAINER_OF(link, struct scrub, link)->work.cancelled = true;
}

void pool_commands_free(struct pool_commands *commands)
{
    cancel_scrubs(commands);
    for (struct list *link; (link = list_pop(&commands->scrubs));) {
        struct scrub *scrub = CONTAINER_OF(link, struct scrub, link);
        while (scrub->is_running)
            loop_turn(commands->loop);
        json_object_put(scrub->lost);
        free(scrub);
    }
    workers_free(commands->measurer);
    free(commands);
}
