#include "common/control_client.h"
#include "common/log.h"
#include "common/run_dir.h"
#include "tapdisk/ctl/command.h"
#include "tapdisk/ctl/table.h"

#include <stdio.h>

#define PATIENCE (30 * SECOND)
#define CONTROLLER_PATIENCE (5 * SECOND)

static const struct column pool_columns[] = {
    {"POOL", "/name", CELL_TEXT},
    {"STATE", "/state", CELL_TEXT},
    {"CAPACITY", "/capacity_bytes", CELL_SIZE},
    {"USED", "/used_bytes", CELL_SIZE},
    {"LOGICAL", "/logical_bytes", CELL_SIZE},
    {"INDEX", "/index_entries", CELL_COUNT},
    {"CHECKSUM ERRORS", "/checksum_errors", CELL_COUNT},
    {0},
};

static const struct column damage_columns[] = {
    {"BLOCKS OF", "/name", CELL_TEXT},
    {"DAMAGED", "/damaged_blocks", CELL_COUNT},
    {"REPAIRED", "/repaired_blocks", CELL_COUNT},
    {"LAST SCRUB", "/last_scrub", CELL_TEXT},
    {0},
};

static const struct column layout_columns[] = {
    {"LAYOUT OF", "/name", CELL_TEXT},
    {"FRAGMENTATION", "/fragmentation", CELL_FRACTION},
    {"MOVED", "/moved_bytes", CELL_SIZE},
    {"NEEDS OF ITS DEVICE", "/device_bytes", CELL_SIZE},
    {0},
};

static const struct column job_columns[] = {
    {"JOB OF", "/pool", CELL_TEXT},
    {"KIND", "/kind", CELL_TEXT},
    {"DONE", "/done_bytes", CELL_SIZE},
    {"TOTAL", "/total_bytes", CELL_SIZE},
    {0},
};

static const struct column cache_columns[] = {
    {"CACHE OF", "/name", CELL_TEXT},
    {"STATE", "/cache/state", CELL_TEXT},
    {"CACHED", "/cache/cached_bytes", CELL_SIZE},
    {"HITS", "/cache/hit_blocks", CELL_COUNT},
    {"MISSES", "/cache/miss_blocks", CELL_COUNT},
    {"WRITTEN", "/cache/written_bytes", CELL_SIZE},
    {"DIRTY", "/cache/dirty_bytes", CELL_SIZE},
    {0},
};

static const struct column guest_columns[] = {
    {"GUEST", "/name", CELL_TEXT},
    {"WEIGHT", "/weight", CELL_COUNT},
    {"READ", "/read_bytes", CELL_SIZE},
    {"WRITTEN", "/written_bytes", CELL_SIZE},
    {0},
};

static const struct column disk_columns[] = {
    {"DISK", "/target", CELL_TEXT},
    {"GUEST", "/guest", CELL_TEXT},
    {"FRONTEND", "/frontend", CELL_TEXT},
    {"READ-ONLY", "/read_only", CELL_FLAG},
    {"SKIPS STORE AND CACHE", "/skips_store_and_cache", CELL_FLAG},
    {0},
};

static const struct column storage_columns[] = {
    {"STORAGE", "/name", CELL_TEXT},
    {"CAPACITY/S", "/capacity_bytes_per_second", CELL_SIZE},
    {"BUDGET/S", "/budget_bytes_per_second", CELL_SIZE},
    {"USED/S", "/used_bytes_per_second", CELL_SIZE},
    {0},
};

static const struct column service_columns[] = {
    {"STORAGE", "/storage", CELL_TEXT},
    {"SERVICE", "/service", CELL_TEXT},
    {"SHARE", "/share_percent", CELL_PERCENT},
    {"HOST", "/host", CELL_TEXT},
    {"USED/S", "/used_bytes_per_second", CELL_SIZE},
    {"GRANTED/S", "/granted_bytes_per_second", CELL_SIZE},
    {"THROTTLED", "/throttled_percent", CELL_PERCENT},
    {"STATE", "/state", CELL_TEXT},
    {0},
};

static void print_section(const struct column *columns, json_object *status, const char *key)
{
    json_object *rows = json_get_member(status, key, json_type_array);
    if (json_length(rows) > 0) {
        print_table(columns, rows);
        putchar('\n');
    }
}

static void print_escaped(const char *before, const char *text)
{
    char safe[2048];
    if (text)
        printf("%s%s", before, escape_text(safe, sizeof(safe), text));
}

static void print_reasons(json_object *pools)
{
    for (size_t i = 0; i < json_length(pools); i++) {
        json_object *pool = json_object_array_get_idx(pools, i);
        if (!json_get_text(pool, "reason"))
            continue;
        print_escaped("Pool ", json_get_text(pool, "name"));
        print_escaped(", ", json_get_text(pool, "state"));
        print_escaped(": ", json_get_text(pool, "reason"));
        puts("\n");
    }
}

static void print_jobs(json_object *pools)
{
    AUTO_JSON json_object *section = json_object_new_object();
    json_object *rows = json_set_array(section, "jobs");
    for (size_t i = 0; i < json_length(pools); i++) {
        json_object *pool = json_object_array_get_idx(pools, i);
        json_object *jobs = json_get_member(pool, "jobs", json_type_array);
        for (size_t j = 0; j < json_length(jobs); j++) {
            json_object *job = json_object_array_get_idx(jobs, j);
            json_set_text(job, "pool", json_get_text(pool, "name"));
            json_object_array_add(rows, json_object_get(job));
        }
    }
    print_section(job_columns, section, "jobs");
}

static void print_stalled(json_object *devices)
{
    for (size_t i = 0; i < json_length(devices); i++) {
        const char *stalled = json_get_text(json_object_array_get_idx(devices, i), "waiting_for");
        print_escaped("Waiting for an answer from ", stalled);
        if (stalled)
            puts("\n");
    }
}

static void print_policy(json_object *policy)
{
    print_escaped("Policy: ", json_get_text(policy, "state"));
    print_escaped(", from ", json_get_text(policy, "file"));
    json_object *errors = json_get_member(policy, "errors", json_type_array);
    for (size_t i = 0; i < json_length(errors); i++)
        print_escaped("\n  ", json_object_get_string(json_object_array_get_idx(errors, i)));
    putchar('\n');
}

/* NULL unless this host's agent is a controller, and answers. */
static json_object *ask_controller(void)
{
    struct control_client *client;
    struct error ignored;
    json_object *status = NULL;
    if (control_connect_at(CONTROLLER_SOCKET, CONTROLLER_PATIENCE, &client, &ignored) < 0)
        return NULL;
    if (control_ask(client, "status", NULL, &status, &ignored) < 0)
        log_warning("this host's controller does not answer; see tap-agent's log");
    control_disconnect(client);
    return status;
}

static void print_hosts(json_object *status)
{
    json_object *controller = json_get_member(status, "controller", json_type_object);
    const char *followed =
        json_get_text(json_get_member(status, "following", json_type_object), "controller");
    print_section(storage_columns, controller, "storages");
    print_section(service_columns, controller, "services");
    if (controller)
        printf("Hosts connected to this controller: %zu\n",
               json_length(json_get_member(controller, "hosts", json_type_array)));
    if (followed) {
        print_escaped("Following the controller at ", followed);
        putchar('\n');
    }
}

static int run_status(const struct invocation *invocation, struct error *error)
{
    AUTO_JSON json_object *status = NULL;
    int result = control_ask_within(PATIENCE, "status", NULL, &status, error);
    if (result < 0)
        return result;
    json_object *controller = ask_controller();
    if (controller)
        json_object_object_add(status, "controller", controller);
    if (option_value(invocation, "json")) {
        print_json(status);
        return 0;
    }
    print_section(pool_columns, status, "pools");
    print_reasons(json_get_member(status, "pools", json_type_array));
    print_section(damage_columns, status, "pools");
    print_section(layout_columns, status, "pools");
    print_jobs(json_get_member(status, "pools", json_type_array));
    print_section(cache_columns, status, "pools");
    print_section(guest_columns, status, "guests");
    print_section(disk_columns, status, "disks");
    print_stalled(json_get_member(status, "devices", json_type_array));
    print_hosts(status);
    print_policy(json_get_member(status, "policy", json_type_object));
    return 0;
}

const struct command status_command = {
    .name = "status",
    .summary = "Show the pools, caches, guests and open disks.",
    .example = "tap-ctl status --json",
    .options = {{.name = "json", .help = "print every figure, as JSON"}},
    .run = run_status,
};
