/* volume import and export. Both reach the volume as any NBD client does. */
#include "common/control_client.h"
#include "common/json.h"
#include "common/log.h"
#include "common/memory.h"
#include "common/run_dir.h"
#include "tapdisk/ctl/command.h"
#include "tapdisk/ctl/copy.h"
#include "tapdisk/ctl/volume.h"
#include "tapdisk/image/aligned_stage.h"
#include "tapdisk/image/layers.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

struct side {
    struct layers layers;
    struct copy_end end;
};

static int open_side(struct side *side, struct loop *loop, const char *location, bool read_only,
                     struct error *error)
{
    side->layers.read_only = read_only;
    int result = layers_open(&side->layers, location, error);
    if (result == 0)
        result = layers_start(&side->layers, loop, error);
    if (result < 0)
        layers_close(&side->layers);
    else
        side->end.stage = aligned_stage_new(side->layers.each[0].stage);
    return result;
}

static void close_side(struct side *side)
{
    stage_close(side->end.stage);
    layers_stop(&side->layers);
    layers_close(&side->layers);
}

static char *escape_for_uri(const char *text)
{
    char *escaped = allocate_zeroed(strlen(text) + 1, 3);
    for (char *end = escaped; *text; text++) {
        unsigned char byte = (unsigned char)*text;
        end += isalnum(byte) || strchr("/-._", byte) ? sprintf(end, "%c", byte)
                                                     : sprintf(end, "%%%02X", byte);
    }
    return escaped;
}

static int open_volume(struct side *side, struct loop *loop, bool read_only, struct error *error)
{
    AUTO_FREE char *socket_path = run_dir_path(NBD_SOCKET);
    AUTO_FREE char *socket = escape_for_uri(socket_path);
    AUTO_FREE char *export = escape_for_uri(side->end.name);
    AUTO_FREE char *uri = format_string("nbd+unix:///%s?socket=%s", export, socket);
    return open_side(side, loop, uri, read_only, error);
}

static int fill_volume(const struct side *file, const char *name, struct error *error)
{
    struct side volume = {.end.name = name};
    int result = open_volume(&volume, file->end.stage->loop, false, error);
    if (result < 0)
        return result;
    result = copy_sparsely(file->end, volume.end, &(struct progress){.verb = "Importing"}, error);
    close_side(&volume);
    return result;
}

/* The source's bytes have no say: a guest may have written them. */
static void choose_format(struct side *file, const char *source)
{
    bool is_vhd = strncmp(source, "vhd:", 4) == 0;
    bool has_type = is_vhd || strncmp(source, "aio:", 4) == 0;
    const char *extension = strrchr(source, '.');
    if (!has_type && extension && strcasecmp(extension, ".vhd") == 0)
        log_warning("importing %s as raw bytes; if it is a VHD, write vhd:%s", source, source);
    file->layers.format = is_vhd ? FORMAT_VHD : FORMAT_RAW;
    file->end.name = has_type ? source + 4 : source;
}

static int run_import(const struct invocation *invocation, struct error *error)
{
    const char *name = invocation->operands[1];
    struct side file = {0};
    choose_format(&file, invocation->operands[0]);
    int result = open_side(&file, invocation->loop, file.end.name, true, error);
    if (result < 0)
        return result;
    if (file.end.stage->size == 0)
        result = FAIL(error, -EINVAL, "%s is empty; there is nothing to import", file.end.name);
    else
        result = ask_to_create_volume(name, round_up(file.end.stage->size, SECTOR_BYTES),
                                      option_value(invocation, "no-dedup") != NULL, error);
    if (result == 0 && (result = fill_volume(&file, name, error)) < 0) {
        struct error second;
        if (ask_to_delete_volume(name, &second) < 0)
            error_prefix(error, "%s is incomplete, so delete it", name);
        else
            error_prefix(error, "nothing was imported");
    }
    close_side(&file);
    return result;
}

/* A copy of a volume that is being written would mix old and new. */
static int check_exportable(const char *name, struct error *error)
{
    AUTO_JSON json_object *listing = NULL;
    int result = control_ask_once("volume list", NULL, &listing, error);
    if (result < 0)
        return result;
    json_object *volumes = json_get_member(listing, "volumes", json_type_array);
    for (size_t i = 0; i < json_length(volumes); i++) {
        json_object *volume = json_object_array_get_idx(volumes, i);
        if (strcmp(json_get_text(volume, "name"), name) != 0)
            continue;
        if (json_get_flag(volume, "in_use") && !json_get_flag(volume, "read_only"))
            return FAIL(error, -EBUSY, "%s is in use; take a snapshot and export that", name);
        return 0;
    }
    return FAIL(error, -ENOENT, "no volume \"%s\"; see tap-ctl volume list", name);
}

static int check_destination(const char *path, bool force, struct error *error)
{
    struct stat status;
    if (lstat(path, &status) < 0)
        return 0;
    if (!S_ISREG(status.st_mode))
        return FAIL(error, -EEXIST, "%s exists and is not a plain file; name a new file", path);
    if (!force)
        return FAIL(error, -EEXIST, "%s exists; use --force to replace it", path);

    /* Even --force must not replace a pool's device or a guest's image. */
    struct device *device;
    int result = device_open(path, false, &device, error);
    if (result == 0)
        device_close(device);
    return result;
}

static int cannot_write(const char *path, struct error *error)
{
    int cause = errno;
    return FAIL(error, -cause, "cannot write %s: %s", path, strerror(cause));
}

static int publish(const char *partial, const char *path, struct error *error)
{
    AUTO_FREE char *copy = copy_string(path);
    int folder = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    bool done = folder >= 0 && rename(partial, path) == 0 && fsync(folder) == 0;
    int result = done ? 0 : cannot_write(path, error);
    if (folder >= 0)
        close(folder);
    return result;
}

/* The file gets its name only once it is whole. */
static int fill_file(const struct side *volume, const char *path, struct error *error)
{
    AUTO_FREE char *partial = format_string("%s.partial-XXXXXX", path);
    int fd = mkostemp(partial, O_CLOEXEC);
    if (fd < 0)
        return cannot_write(path, error);
    int result = ftruncate(fd, (off_t)volume->end.stage->size) < 0 ? cannot_write(path, error) : 0;
    close(fd);

    struct side file = {.end.name = path};
    if (result == 0)
        result = open_side(&file, volume->end.stage->loop, partial, false, error);
    if (result == 0) {
        result =
            copy_sparsely(volume->end, file.end, &(struct progress){.verb = "Exporting"}, error);
        close_side(&file);
    }
    if (result == 0)
        result = publish(partial, path, error);
    if (result < 0)
        unlink(partial);
    return result;
}

static int run_export(const struct invocation *invocation, struct error *error)
{
    const char *path = invocation->operands[1];
    struct side volume = {.end.name = invocation->operands[0]};
    int result = check_exportable(volume.end.name, error);
    if (result < 0)
        return result;
    result = check_destination(path, option_value(invocation, "force") != NULL, error);
    if (result < 0)
        return result;
    result = open_volume(&volume, invocation->loop, true, error);
    if (result < 0)
        return result;
    result = fill_file(&volume, path, error);
    close_side(&volume);
    return result;
}

const struct command volume_import_command = {
    .name = "volume import",
    .operands = "FILE POOL/VOLUME",
    .summary = "Make a volume from a raw file or device, or from the chain vhd:FILE.",
    .example = "tap-ctl volume import debian.raw main/template",
    .options = {{.name = "no-dedup", .help = "share none of its blocks by content"}},
    .run = run_import,
};

const struct command volume_export_command = {
    .name = "volume export",
    .operands = "POOL/VOLUME FILE",
    .summary = "Copy a snapshot or an idle volume to a sparse raw file.",
    .example = "tap-ctl volume export main/vm1-monday vm1.raw",
    .options = {{.name = "force", .help = "replace FILE if it exists"}},
    .run = run_export,
};
