/* `pool defrag` and `pool shrink`. tapdisk does the work, and these only start and watch it. */
#include "common/control_client.h"
#include "common/log.h"
#include "common/memory.h"
#include "tapdisk/ctl/command.h"
#include "tapdisk/ctl/progress.h"
#include "tapdisk/ctl/table.h"
#include "tapdisk/stage.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define PLAIN_IN_SHELL "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._:@+,=-"

struct watched_move {
    const char *command;
    const char *pool;
    uint64_t device_bytes;
    const char *verb;
    const char *after_a_break; /* what to do if tapdisk or the pool goes away */
};

static json_object *arguments_of(const struct watched_move *move, const char *flag)
{
    json_object *arguments = json_object_new_object();
    json_set_text(arguments, "pool", move->pool);
    if (move->device_bytes)
        json_set_count(arguments, "device_bytes", move->device_bytes);
    if (flag)
        json_set_flag(arguments, flag, true);
    return arguments;
}

/* On one connection, so that a restart of tapdisk cannot pass for the end of the work. */
static int watch(struct control_client *client, const struct watched_move *move,
                 json_object **report, struct error *error)
{
    struct progress progress = {.verb = move->verb};
    int result = control_ask(client, move->command, arguments_of(move, "start"), report, error);
    if (result < 0)
        return result;
    while (result == 0 && json_get_flag(*report, "running")) {
        if (json_get_count(*report, "total_bytes") > 0)
            progress_show(&progress, json_get_count(*report, "done_bytes"),
                          json_get_count(*report, "total_bytes"));
        else
            progress_count(&progress, json_get_count(*report, "moved_bytes"));
        json_object_put(*report);
        *report = NULL;
        usleep(PROGRESS_POLL_MICROSECONDS);
        result = control_ask(client, move->command, arguments_of(move, NULL), report, error);
    }
    progress_end(&progress);
    if (result == -ECONNRESET)
        return FAIL(error, -EINTR, "pool %s: tapdisk has stopped; %s", move->pool,
                    move->after_a_break);
    if (result == -ENODEV) {
        struct error cause = *error;
        return FAIL(error, result, "%s; %s", cause.message, move->after_a_break);
    }
    return result;
}

static int carry_out(const struct watched_move *move, json_object **report, struct error *error)
{
    struct control_client *client;
    int result = control_connect(0, &client, error);
    if (result < 0)
        return result;
    result = watch(client, move, report, error);
    control_disconnect(client);
    return result;
}

static void print_members(const char *pool, json_object *report, const char *const *keys)
{
    AUTO_JSON json_object *chosen = json_object_new_object();
    json_set_text(chosen, "pool", pool);
    for (; *keys; keys++)
        json_object_object_add(chosen, *keys,
                               json_object_get(json_object_object_get(report, *keys)));
    print_json(chosen);
}

static int run_defrag(const struct invocation *invocation, struct error *error)
{
    struct watched_move move = {
        .command = "pool defrag",
        .pool = invocation->operands[0],
        .verb = "Defragmenting",
        .after_a_break = "the defrag goes on once the pool is back, so run this again to watch it",
    };
    if (option_value(invocation, "cancel"))
        return control_ask_once(move.command, arguments_of(&move, "cancel"), NULL, error);
    AUTO_JSON json_object *report = NULL;
    int result = carry_out(&move, &report, error);
    if (result < 0)
        return result;
    if (option_value(invocation, "json"))
        print_members(
            move.pool, report,
            (const char *[]){"moved_bytes", "fragmentation_before", "fragmentation", NULL});
    else
        printf("Pool %s: moved %s. Its fragmentation was %.0f%%, and is now %.0f%%.\n", move.pool,
               format_size(json_get_count(report, "moved_bytes")).text,
               100 * json_get_fraction(report, "fragmentation_before"),
               100 * json_get_fraction(report, "fragmentation"));
    return 0;
}

const struct command pool_defrag_command = {
    .name = "pool defrag",
    .operands = "POOL",
    .summary = "Put scattered data back in order now, while guests run.",
    .example = "tap-ctl pool defrag main",
    .options = {{.name = "cancel", .help = "end the running defrag; Ctrl-C only stops watching it"},
                {.name = "json", .help = "print the outcome as JSON"}},
    .run = run_defrag,
};

/* In whole blocks, which every tool that cuts a device takes, and of which a pool consists. */
static int parse_device_size(const char *text, uint64_t *bytes, struct error *error)
{
    if (strpbrk(text, "+-%"))
        return FAIL(error, -EINVAL,
                    "\"%s\" is relative; give the size that the device is to have, such as 500GiB",
                    text);
    int result = parse_size(text, bytes, error);
    if (result < 0)
        return result;
    if (*bytes < MIB)
        return FAIL(error, -EINVAL,
                    "\"%s\" is only %s, which no pool fits into; write it like 500GiB", text,
                    format_size(*bytes).text);
    *bytes = round_down(*bytes, BLOCK_BYTES);
    return 0;
}

/* A relative path starts at tapdisk's folder, and might name another file here. */
static void print_cutting_command(const char *backing, uint64_t bytes)
{
    struct stat status;
    if (backing[0] != '/' || backing[strspn(backing, PLAIN_IN_SHELL)] || stat(backing, &status) < 0)
        return;
    if (S_ISREG(status.st_mode))
        printf("  truncate -s %" PRIu64 " %s\n", bytes, backing);
    else
        printf("If it is a logical volume:\n  lvreduce -L %" PRIu64 "b %s\n"
               "If it is on LUKS or md, the device below needs room for their header too.\n",
               bytes, backing);
}

static void print_next_step(const char *pool, json_object *report, uint64_t bytes)
{
    char safe[2048];
    const char *backing = json_get_text(report, "backing");
    printf("Pool %s holds up to %s, and uses nothing beyond the first %s of %s.\n"
           "You can now cut that to %" PRIu64 " bytes, but no shorter, even while guests run.\n",
           pool, format_size(json_get_count(report, "capacity_bytes")).text,
           format_size(bytes).text, escape_text(safe, sizeof(safe), backing), bytes);
    print_cutting_command(backing, bytes);
}

static int run_shrink(const struct invocation *invocation, struct error *error)
{
    struct watched_move move = {
        .command = "pool shrink",
        .pool = invocation->operands[0],
        .verb = "Shrinking",
        .after_a_break = "do not cut the device yet, but run this again once the pool is back",
    };
    AUTO_JSON json_object *report = NULL;
    int result = parse_device_size(invocation->operands[1], &move.device_bytes, error);
    if (result == 0)
        result = carry_out(&move, &report, error);
    if (result < 0)
        return result;
    /* The admin is about to act on this, so it must hold now, and not only have held. */
    if (json_get_count(report, "device_bytes") > move.device_bytes)
        return FAIL(error, -ECANCELED, "pool %s has grown again; do not cut its device", move.pool);
    if (option_value(invocation, "json"))
        print_members(
            move.pool, report,
            (const char *[]){"backing", "device_bytes", "capacity_bytes", "moved_bytes", NULL});
    else
        print_next_step(move.pool, report, move.device_bytes);
    return 0;
}

const struct command pool_shrink_command = {
    .name = "pool shrink",
    .operands = "POOL SIZE",
    .summary = "Empty the end of the pool, so that its device can be cut to SIZE.",
    .example = "tap-ctl pool shrink main 500GiB",
    .options = {{.name = "json", .help = "print the outcome as JSON"}},
    .run = run_shrink,
};
