#include "tapdisk/control/minor_commands.h"

#include "common/json.h"
#include "common/memory.h"
#include "tapdisk/blktap/stats.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

struct minor_request {
    struct minor_call minor_call;
    struct control_call *call;
};

static const struct {
    const char *command;
    minor_operation *perform;
} operations[] = {
    {"minor allocate", minors_allocate}, {"minor free", minors_release},
    {"minor attach", minors_attach},     {"minor detach", minors_detach},
    {"minor open", minors_open},         {"minor close", minors_close},
    {"minor pause", minors_pause},       {"minor unpause", minors_unpause},
};

static void answer(struct minor_call *minor_call, int result)
{
    struct minor_request *request = CONTAINER_OF(minor_call, struct minor_request, minor_call);
    if (result < 0) {
        control_refuse(request->call, result, &minor_call->error);
    } else {
        json_object *reply = json_object_new_object();
        json_set_count(reply, "minor", minor_call->number);
        control_reply(request->call, reply);
    }
    free(request);
}

static struct minor_call parse_call(json_object *arguments)
{
    bool has_minor = json_get_member(arguments, "minor", json_type_int);
    return (struct minor_call){
        .pid = (pid_t)min_u64(json_get_count(arguments, "pid"), INT_MAX),
        .number =
            (unsigned)min_u64(has_minor ? json_get_count(arguments, "minor") : INT_MAX, INT_MAX),
        .medium = {.target = json_get_text(arguments, "target"),
                   .read_only = json_get_flag(arguments, "read_only"),
                   .uses_page_cache = json_get_flag(arguments, "page_cache")},
        .done = answer,
    };
}

static void serve_operation(void *minors, struct control_call *call, json_object *arguments)
{
    size_t i = 0;
    while (strcmp(operations[i].command, json_get_text(arguments, "command")) != 0)
        i++;
    struct minor_request *request = NEW(struct minor_request);
    struct minor_call *minor_call = &request->minor_call;
    *request = (struct minor_request){parse_call(arguments), call};
    const char *target = minor_call->medium.target;

    /* A newline would forge a row of `tap-ctl list`. */
    if (target ? strlen(target) > PATH_MAX || strchr(target, '\n')
               : operations[i].perform == minors_open)
        answer(minor_call,
               FAIL(&minor_call->error, -EINVAL,
                    "name the image as TYPE:PATH, in one line of at most %d bytes", PATH_MAX));
    else
        operations[i].perform(minors, minor_call);
}

static void describe_row(void *rows, const struct minor_status *status)
{
    json_object *row = json_append_object(rows);
    if (status->pid)
        json_set_count(row, "pid", (uint64_t)status->pid);
    if (status->number >= 0)
        json_set_count(row, "minor", (uint64_t)status->number);
    if (status->pid && status->number >= 0)
        json_set_count(row, "state", status->state);
    if (status->drive) {
        struct drive_status drive;
        drive_get_status(status->drive, &drive);
        json_object_object_add(row, "target", json_object_new_string(drive.medium.target));
    }
}

static void serve_list(void *minors, struct control_call *call, json_object *arguments)
{
    (void)arguments;
    json_object *listing = json_object_new_object();
    minors_each(minors, describe_row, json_set_array(listing, "rows"));
    control_reply(call, listing);
}

static void serve_stats(void *minors, struct control_call *call, json_object *arguments)
{
    struct minor_call query = parse_call(arguments);
    struct minor_status status;
    int result = minors_get_status(minors, &query, &status);
    if (result < 0)
        control_refuse(call, result, &query.error);
    else
        control_reply(call, describe_drive(status.drive));
}

void minor_commands_register(struct control_server *server, struct minors *minors)
{
    for (size_t i = 0; i < ARRAY_SIZE(operations); i++)
        control_register(server, operations[i].command, serve_operation, minors);
    control_register(server, "minor list", serve_list, minors);
    control_register(server, "minor stats", serve_stats, minors);
}
