/* What upstream's commands share: their options, and how they reach tapdisk and report. */
#pragma once

#include "tapdisk/ctl/command.h"

#include <json-c/json.h>

/* clang-format off */
#define PID_OPTION {"pid", 'p', "PID", "the pid that spawn gave"}
#define MINOR_OPTION {"minor", 'm', "MINOR", "the minor that allocate gave"}
#define DEBUG_OPTION {"debug", 0, NULL, "print each request to tapdisk on standard error"}
/* clang-format on */

/* As the help of an option, this makes the command refuse it. */
#define UNSUPPORTED "not supported: "

/* The options that a command has, parsed. Numbers that were not given are -1. */
struct minor_request {
    int pid;
    int minor;
    int wait_seconds;
    const char *target;
    bool read_only;
    bool uses_page_cache;
    bool debugs;
};

typedef int minor_command(const struct invocation *invocation, struct minor_request *request,
                          struct error *error);

/* `required` has the letters of the options that must be given. */
MUST_CHECK int run_minor_command(const struct invocation *invocation, const char *required,
                                 minor_command *run, struct error *error);

/* Sends "minor VERB". The caller releases `*result`, unless `result` is NULL. */
MUST_CHECK int ask_about_minor(const char *verb, const struct minor_request *request,
                               json_object **result, struct error *error);
