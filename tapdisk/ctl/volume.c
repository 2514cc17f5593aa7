#include "tapdisk/ctl/volume.h"

#include "common/control_client.h"
#include "common/memory.h"
#include "common/units.h"
#include "tapdisk/ctl/command.h"
#include "tapdisk/ctl/table.h"

#include <string.h>

static json_object *about_volume(const char *name)
{
    json_object *arguments = json_object_new_object();
    json_set_text(arguments, "volume", name);
    return arguments;
}

int ask_to_create_volume(const char *name, uint64_t size_bytes, bool no_dedup, struct error *error)
{
    json_object *arguments = about_volume(name);
    json_set_count(arguments, "size_bytes", size_bytes);
    json_set_flag(arguments, "no_dedup", no_dedup);
    return control_ask_once("volume create", arguments, NULL, error);
}

int ask_to_delete_volume(const char *name, struct error *error)
{
    return control_ask_once("volume delete", about_volume(name), NULL, error);
}

static int run_create(const struct invocation *invocation, struct error *error)
{
    uint64_t size;
    int result = parse_size(invocation->operands[1], &size, error);
    if (result < 0)
        return result;
    return ask_to_create_volume(invocation->operands[0], size,
                                option_value(invocation, "no-dedup") != NULL, error);
}

const struct command volume_create_command = {
    .name = "volume create",
    .operands = "POOL/VOLUME SIZE",
    .summary = "Make a thin volume, which takes no space until it is written.",
    .example = "tap-ctl volume create main/vm1 20GiB",
    .options = {{.name = "no-dedup", .help = "share none of its blocks by content"}},
    .run = run_create,
};

static int run_list(const struct invocation *invocation, struct error *error)
{
    static const struct column columns[] = {
        {"VOLUME", "/name", CELL_TEXT},
        {"SIZE", "/size_bytes", CELL_SIZE},
        {"MAPPED", "/mapped_bytes", CELL_SIZE},
        {"DEDUP", "/dedup", CELL_FLAG},
        {"READ-ONLY", "/read_only", CELL_FLAG},
        {"IN USE", "/in_use", CELL_FLAG},
        {0},
    };
    json_object *arguments = json_object_new_object();
    if (invocation->operand_count > 0)
        json_set_text(arguments, "pool", invocation->operands[0]);
    AUTO_JSON json_object *listing = NULL;
    int result = control_ask_once("volume list", arguments, &listing, error);
    if (result < 0)
        return result;
    if (option_value(invocation, "json"))
        print_json(listing);
    else
        print_table(columns, json_get_member(listing, "volumes", json_type_array));
    return 0;
}

const struct command volume_list_command = {
    .name = "volume list",
    .operands = "[POOL]",
    .summary = "List the volumes of one pool, or of all.",
    .example = "tap-ctl volume list main",
    .options = {{.name = "json", .help = "print JSON"}},
    .run = run_list,
};

static int run_delete(const struct invocation *invocation, struct error *error)
{
    return ask_to_delete_volume(invocation->operands[0], error);
}

const struct command volume_delete_command = {
    .name = "volume delete",
    .operands = "POOL/VOLUME",
    .summary = "Delete a volume that is not in use. Its clones stay.",
    .example = "tap-ctl volume delete main/vm1",
    .run = run_delete,
};

static int run_resize(const struct invocation *invocation, struct error *error)
{
    uint64_t size;
    int result = parse_size(invocation->operands[1], &size, error);
    if (result < 0)
        return result;
    json_object *arguments = about_volume(invocation->operands[0]);
    json_set_count(arguments, "size_bytes", size);
    return control_ask_once("volume resize", arguments, NULL, error);
}

const struct command volume_resize_command = {
    .name = "volume resize",
    .operands = "POOL/VOLUME SIZE",
    .summary = "Grow a volume, even while it is in use.",
    .example = "tap-ctl volume resize main/vm1 40GiB",
    .run = run_resize,
};

/* The new name may leave out the pool, which can only be the source's. */
static int ask_to_clone(const struct invocation *invocation, bool read_only, struct error *error)
{
    const char *source = invocation->operands[0];
    const char *name = invocation->operands[1];
    bool borrows_pool = strchr(source, '/') && !strchr(name, '/');
    AUTO_FREE char *full_name =
        format_string("%.*s%s", borrows_pool ? (int)strcspn(source, "/") + 1 : 0, source, name);
    json_object *arguments = about_volume(full_name);
    json_set_text(arguments, "source", source);
    json_set_flag(arguments, "read_only", read_only);
    return control_ask_once("volume clone", arguments, NULL, error);
}

static int run_snapshot(const struct invocation *invocation, struct error *error)
{
    return ask_to_clone(invocation, true, error);
}

const struct command volume_snapshot_command = {
    .name = "volume snapshot",
    .operands = "POOL/VOLUME POOL/NEW",
    .summary = "Make a read-only copy at once, even of a volume in use.",
    .example = "tap-ctl volume snapshot main/vm1 main/vm1-monday",
    .run = run_snapshot,
};

static int run_clone(const struct invocation *invocation, struct error *error)
{
    return ask_to_clone(invocation, false, error);
}

const struct command volume_clone_command = {
    .name = "volume clone",
    .operands = "POOL/VOLUME POOL/NEW",
    .summary = "Make a writable copy at once, of a volume or a snapshot.",
    .example = "tap-ctl volume clone main/template main/vm2",
    .run = run_clone,
};
