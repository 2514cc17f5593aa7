#include "tapdisk/ctl/minor_request.h"

#include "common/control_client.h"
#include "common/json.h"
#include "common/memory.h"
#include "tapdisk/blktap/markers.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Well within the 40 seconds that the toolstack gives a hotplug script. */
#define RESTART_WAIT_MILLISECONDS 10000
#define RETRY_MILLISECONDS 50

static int parse_number(const struct command_option *option, const char *text, int *number,
                        struct error *error)
{
    char *end;
    unsigned long value = strtoul(text, &end, 10);
    if (end == text || *end || value > INT_MAX)
        return FAIL(error, -EINVAL, "-%c takes a whole number, not \"%s\"", option->letter, text);
    *number = (int)value;
    return 0;
}

static int take_option(const struct command_option *option, const char *value,
                       struct minor_request *request, struct error *error)
{
    if (strncmp(option->help, UNSUPPORTED, strlen(UNSUPPORTED)) == 0)
        return FAIL(error, -EOPNOTSUPP, "-%c is %s; leave it out", option->letter, option->help);
    if (option->letter == 'p' || option->letter == 'm')
        return parse_number(option, value, option->letter == 'p' ? &request->pid : &request->minor,
                            error);
    if (strcmp(option->name, "wait") == 0)
        return parse_number(option, value, &request->wait_seconds, error);
    if (option->letter == 'a')
        request->target = value;
    request->read_only |= option->letter == 'R';
    request->uses_page_cache |= option->letter == 'D';
    request->debugs |= strcmp(option->name, "debug") == 0;
    return 0;
}

int run_minor_command(const struct invocation *invocation, const char *required, minor_command *run,
                      struct error *error)
{
    const struct command *command = invocation->command;
    struct minor_request request = {.pid = -1, .minor = -1, .wait_seconds = -1};
    int result = 0;
    for (size_t i = 0; result == 0 && i < COMMAND_MAX_OPTIONS; i++) {
        const struct command_option *option = &command->options[i];
        if (invocation->options[i])
            result = take_option(option, invocation->options[i], &request, error);
        else if (option->letter && strchr(required, option->letter))
            result = FAIL(error, -EINVAL, "-%c %s is missing; for example: %s", option->letter,
                          option->value, command->example);
    }
    if (result == 0)
        result = run(invocation, &request, error);
    if (result < 0) {
        /* Upstream prints the errno's text alone, which a script may look for. */
        struct error cause = *error;
        error_set(error, "%s: %s (%s)", command->name, cause.message, strerror(-result));
    }
    return result;
}

static void note_minor(void *has_minors, unsigned number)
{
    (void)number;
    *(bool *)has_minors = true;
}

/* Minors with no tapdisk mean a restart, which must not make a guest's clean-up fail. */
static int connect_patiently(uint64_t patience, struct control_client **client, struct error *error)
{
    int result = control_connect(patience, client, error);
    bool has_minors = false;
    if (result == -ECONNREFUSED)
        markers_each(MINOR_PREFIX, note_minor, &has_minors);
    for (int waited = 0;
         has_minors && result == -ECONNREFUSED && waited < RESTART_WAIT_MILLISECONDS;
         waited += RETRY_MILLISECONDS) {
        usleep(RETRY_MILLISECONDS * 1000);
        result = control_connect(patience, client, error);
    }
    return result;
}

int ask_about_minor(const char *verb, const struct minor_request *request, json_object **result,
                    struct error *error)
{
    struct control_client *client;
    uint64_t patience = request->wait_seconds > 0 ? (uint64_t)request->wait_seconds * SECOND : 0;
    int code = connect_patiently(patience, &client, error);
    if (code < 0)
        return code;
    json_object *arguments = json_object_new_object();
    if (request->pid >= 0)
        json_set_count(arguments, "pid", (uint64_t)request->pid);
    if (request->minor >= 0)
        json_set_count(arguments, "minor", (uint64_t)request->minor);
    if (request->target) {
        json_object_object_add(arguments, "target", json_object_new_string(request->target));
        json_set_flag(arguments, "read_only", request->read_only);
        json_set_flag(arguments, "page_cache", request->uses_page_cache);
    }
    AUTO_FREE char *command = format_string("minor %s", verb);
    if (request->debugs)
        fprintf(stderr, "%s %s\n", command, json_line(arguments));
    code = control_ask(client, command, arguments, result, error);
    control_disconnect(client);
    if (code == -ETIMEDOUT)
        error_set(error, "minor %d still waits for its image, and will %s when that answers",
                  request->minor, verb);
    return code;
}
