/*
 * Serves a file over NBD at the pace of a device model, in real time, until it is killed:
 *
 *   slow_device FILE MODEL SLOWDOWN
 *
 * The socket is $TAP_RUN_DIR/slow.
 */
#include "common/log.h"
#include "tapdisk/device/device.h"
#include "tapdisk/frontend/nbd/server.h"
#include "tapdisk/image/disks.h"
#include "tests/support/device_model.h"

#include <stdlib.h>
#include <string.h>

struct slow_device {
    struct image_type type;
    struct image image;
};

static void open_image(struct image_type *type, struct image_opening *opening)
{
    opening->done(opening, &CONTAINER_OF(type, struct slow_device, type)->image, 0);
}

static void close_image(struct image *image, struct task *closed)
{
    if (closed)
        loop_defer(image->stage->loop, closed);
}

static const struct device_timing *find_timing(const char *name)
{
    for (size_t i = 0; i < NAMED_TIMING_COUNT; i++)
        if (strcmp(named_timings[i].name, name) == 0)
            return named_timings[i].timing;
    return NULL;
}

static struct device_timing slow_down(struct device_timing timing, uint64_t factor)
{
    timing.read_time *= factor;
    timing.write_time *= factor;
    timing.flush_time *= factor;
    timing.seek_time *= factor;
    timing.collection_time *= factor;
    timing.bytes_per_second /= factor;
    return timing;
}

static int serve(const char *path, const struct device_timing *timing, struct error *error)
{
    struct loop *loop = loop_new(NULL);
    struct device *file;
    int result = device_open(path, false, &file, error);
    if (result == 0)
        result = device_start(file, loop, error);
    if (result < 0)
        return result;

    struct stage *model = device_model_new(loop, timing, device_stage(file));
    struct slow_device slow = {
        .type = {.prefix = "slow:", .open = open_image, .close = close_image},
        .image = {.type = &slow.type, .guest_name = "", .stage = model, .size = model->size},
    };
    struct disks *disks = disks_new(loop, guests_new(loop));
    disks_add_type(disks, &slow.type);
    struct nbd_server *server;
    result = nbd_server_start(loop, disks, &server, error);
    if (result == 0)
        result = nbd_server_add_socket(server, "slow", slow.type.prefix, error);
    if (result < 0)
        return result;
    for (;;)
        loop_turn(loop);
}

int main(int count, char **arguments)
{
    const struct device_timing *model = count == 4 ? find_timing(arguments[2]) : NULL;
    uint64_t slowdown = model ? strtoull(arguments[3], NULL, 10) : 0;
    if (slowdown == 0) {
        log_error("usage: slow_device FILE MODEL SLOWDOWN, with a model from device_model.c");
        return EXIT_FAILURE;
    }
    struct device_timing timing = slow_down(*model, slowdown);
    struct error error;
    if (serve(arguments[1], &timing, &error) < 0)
        log_error("%s", error.message);
    return EXIT_FAILURE;
}
