/* The commands that ask a running tapdisk to work on a whole pool. */
#include "common/control_client.h"
#include "common/json.h"
#include "common/units.h"
#include "tapdisk/ctl/command.h"
#include "tapdisk/ctl/damage.h"
#include "tapdisk/ctl/progress.h"

#include <errno.h>
#include <stdio.h>
#include <unistd.h>

/* `flag` is an argument to set, or NULL. */
static int ask_about_pool(const char *command, const char *pool, const char *flag,
                          json_object **result, struct error *error)
{
    json_object *arguments = json_object_new_object();
    json_set_text(arguments, "pool", pool);
    if (flag)
        json_set_flag(arguments, flag, true);
    return control_ask_once(command, arguments, result, error);
}

static int run_grow(const struct invocation *invocation, struct error *error)
{
    AUTO_JSON json_object *grown = NULL;
    int result = ask_about_pool("pool grow", invocation->operands[0], NULL, &grown, error);
    if (result == 0)
        printf("Pool %s holds up to %s.\n", invocation->operands[0],
               format_size(json_get_count(grown, "capacity_bytes")).text);
    return result;
}

const struct command pool_grow_command = {
    .name = "pool grow",
    .operands = "POOL",
    .summary = "Take in all of the backing device, calling off any shrink.",
    .example = "tap-ctl pool grow main",
    .run = run_grow,
};

static int report_scrub(const char *pool, json_object *scrub, struct error *error)
{
    json_object *lost = json_get_member(scrub, "lost", json_type_array);
    if (!lost)
        return FAIL(error, -EINTR, "pool %s: tapdisk restarted during the scrub; run it again",
                    pool);
    for (size_t i = 0; i < json_length(lost); i++) {
        json_object *range = json_object_array_get_idx(lost, i);
        print_lost_range(pool, json_get_text(range, "volume"), json_get_count(range, "offset"),
                         json_get_count(range, "length"));
    }
    const char *failure = json_get_text(scrub, "failure");
    uint64_t lost_bytes = json_get_count(scrub, "lost_bytes");
    if (failure)
        return FAIL(error, -EIO, "pool %s: the scrub did not finish: %s", pool, failure);
    if (lost_bytes > 0)
        return FAIL(error, -EBADMSG, "pool %s: %s cannot be read; write it again from a backup",
                    pool, format_size(lost_bytes).text);
    printf("Pool %s: verified %s, with no errors.\n", pool,
           format_size(json_get_count(scrub, "verified_bytes")).text);
    return 0;
}

static int run_scrub(const struct invocation *invocation, struct error *error)
{
    const char *pool = invocation->operands[0];
    if (option_value(invocation, "cancel"))
        return ask_about_pool("pool scrub", pool, "cancel", NULL, error);

    struct progress progress = {.verb = "Scrubbing"};
    for (const char *flag = "start";; flag = NULL) {
        AUTO_JSON json_object *scrub = NULL;
        int result = ask_about_pool("pool scrub", pool, flag, &scrub, error);
        if (result < 0 || !json_get_flag(scrub, "running")) {
            progress_end(&progress);
            return result < 0 ? result : report_scrub(pool, scrub, error);
        }
        progress_show(&progress,
                      json_get_count(scrub, "verified_bytes") + json_get_count(scrub, "lost_bytes"),
                      json_get_count(scrub, "total_bytes"));
        usleep(PROGRESS_POLL_MICROSECONDS);
    }
}

const struct command pool_scrub_command = {
    .name = "pool scrub",
    .operands = "POOL",
    .summary = "Read and verify all data while guests run.",
    .example = "tap-ctl pool scrub main",
    .options = {{.name = "cancel", .help = "end the running scrub; Ctrl-C only stops watching it"}},
    .run = run_scrub,
};
