/*
 * A move takes hours, so it belongs to no call. A client sends its command with "start", which
 * joins the same move if that is running, and then repeats it without, until "running" is false.
 */
#include "tapdisk/control/move_commands.h"

#include "common/json.h"
#include "common/log.h"
#include "common/memory.h"
#include "common/units.h"
#include "tapdisk/control/pool_argument.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Their clients ask several times a second, so only those that nobody watches are forgotten. */
#define MAX_ENDED_MOVES 64

struct move_commands {
    struct volumes *volumes;
    struct list moves; /* the oldest first */
};

struct move_goal {
    const char *kind;      /* as in the pool's list of jobs */
    uint64_t device_bytes; /* for a shrink */
};

struct move {
    char *pool_name;
    struct move_goal goal;
    const struct named_pool *pool; /* NULL once it has ended */
    struct pool_status before;
    struct pool_call call;
    struct list link;
};

static struct move *move_at(struct list *link)
{
    return CONTAINER_OF(link, struct move, link);
}

static void free_move(struct move *move)
{
    list_remove(&move->link);
    free(move->pool_name);
    free(move);
}

static struct move *find_move(struct move_commands *commands, const struct named_pool *pool,
                              struct move_goal goal)
{
    LIST_EACH (link, &commands->moves) {
        struct move *move = move_at(link);
        if (strcmp(move->pool_name, pool->name) == 0 && strcmp(move->goal.kind, goal.kind) == 0 &&
            move->goal.device_bytes == goal.device_bytes)
            return move;
    }
    return NULL;
}

static void forget_old_moves(struct move_commands *commands)
{
    size_t ended = 0;
    LIST_EACH (link, &commands->moves)
        ended += !move_at(link)->pool;
    LIST_EACH (link, &commands->moves) {
        if (ended > MAX_ENDED_MOVES && !move_at(link)->pool) {
            free_move(move_at(link));
            ended--;
        }
    }
}

static void finish_move(struct pool_call *call)
{
    struct move *move = CONTAINER_OF(call, struct move, call);
    named_pool_release(move->pool);
    move->pool = NULL;
    if (call->result < 0)
        log_warning("pool %s: the %s did not finish: %s", move->pool_name, move->goal.kind,
                    call->error.message);
    else
        log_info("pool %s: the %s has finished", move->pool_name, move->goal.kind);
}

/* Returns the call to give to the pool, or NULL if the same move is running. */
static struct pool_call *begin_move(struct move_commands *commands, const struct named_pool *pool,
                                    struct move_goal goal)
{
    struct move *move = find_move(commands, pool, goal);
    if (move && move->pool)
        return NULL;
    if (move) {
        list_remove(&move->link);
    } else {
        move = NEW(struct move);
        move->pool_name = copy_string(pool->name);
        move->goal = goal;
    }
    move->pool = pool;
    move->call = (struct pool_call){.done = finish_move};
    named_pool_get_status(pool, &move->before);
    list_append(&commands->moves, &move->link);
    named_pool_hold(pool);
    forget_old_moves(commands);
    return &move->call;
}

static json_object *describe_move(const struct move *move, const struct named_pool *pool)
{
    struct pool_status status;
    named_pool_get_status(pool, &status);
    json_object *result = json_object_new_object();
    json_set_flag(result, "running", move->pool != NULL);
    json_set_text(result, "backing", device_facts(pool->backing)->location);
    json_set_count(result, "device_bytes", status.device_bytes);
    json_set_count(result, "capacity_bytes", status.capacity_bytes);
    json_set_count(result, "moved_bytes",
                   status.moved_bytes - min_u64(move->before.moved_bytes, status.moved_bytes));
    json_set_fraction(result, "fragmentation_before", move->before.fragmentation);
    json_set_fraction(result, "fragmentation", status.fragmentation);
    for (size_t i = 0; i < status.job_count; i++) {
        if (strcmp(status.jobs[i].kind, move->goal.kind) == 0) {
            json_set_count(result, "done_bytes", status.jobs[i].done_bytes);
            json_set_count(result, "total_bytes", status.jobs[i].total_bytes);
        }
    }
    return result;
}

static void report_move(struct move_commands *commands, struct control_call *call,
                        const struct named_pool *pool, struct move_goal goal)
{
    const struct move *move = find_move(commands, pool, goal);
    struct error error;
    if (!move)
        control_refuse(
            call,
            FAIL(&error, -ESRCH, "pool %s: no such %s has been started", pool->name, goal.kind),
            &error);
    else if (!move->pool && move->call.result < 0)
        control_refuse(call,
                       FAIL(&error, move->call.result, "pool %s: the %s did not finish: %s",
                            pool->name, goal.kind, move->call.error.message),
                       &error);
    else
        control_reply(call, describe_move(move, pool));
}

/* One that has begun is watched through a stall. */
static const struct named_pool *find_pool(struct move_commands *commands, struct control_call *call,
                                          json_object *arguments)
{
    return (json_get_flag(arguments, "start") ? working_pool_argument : open_pool_argument)(
        commands->volumes, call, arguments);
}

static void serve_defrag(void *commands, struct control_call *call, json_object *arguments)
{
    const struct named_pool *pool = find_pool(commands, call, arguments);
    if (!pool)
        return;
    if (json_get_flag(arguments, "cancel")) {
        pool_stop_defrag(pool->pool);
        control_reply(call, NULL);
        return;
    }
    struct move_goal goal = {.kind = "defrag"};
    struct pool_call *begun =
        json_get_flag(arguments, "start") ? begin_move(commands, pool, goal) : NULL;
    if (begun)
        pool_defrag(pool->pool, begun);
    report_move(commands, call, pool, goal);
}

static void serve_shrink(void *commands, struct control_call *call, json_object *arguments)
{
    const struct named_pool *pool = find_pool(commands, call, arguments);
    if (!pool)
        return;
    struct move_goal goal = {"shrink", json_get_count(arguments, "device_bytes")};
    uint64_t size = device_stage(pool->backing)->size;
    struct error error;
    if (goal.device_bytes > size) {
        control_refuse(call,
                       FAIL(&error, -EINVAL,
                            "pool %s: %s has only %s; to enlarge the pool, enlarge the device and "
                            "run \"tap-ctl pool grow\"",
                            pool->name, device_facts(pool->backing)->location,
                            format_size(size).text),
                       &error);
        return;
    }
    struct pool_call *begun =
        json_get_flag(arguments, "start") ? begin_move(commands, pool, goal) : NULL;
    if (begun)
        pool_shrink(pool->pool, goal.device_bytes, begun);
    report_move(commands, call, pool, goal);
}

struct move_commands *move_commands_new(struct control_server *server, struct volumes *volumes)
{
    struct move_commands *commands = NEW(struct move_commands);
    commands->volumes = volumes;
    list_init(&commands->moves);
    control_register(server, "pool defrag", serve_defrag, commands);
    control_register(server, "pool shrink", serve_shrink, commands);
    return commands;
}

void move_commands_free(struct move_commands *commands)
{
    LIST_EACH (link, &commands->moves)
        free_move(move_at(link));
    free(commands);
}
