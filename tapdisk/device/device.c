#include "tapdisk/device/driver.h"

#include "common/memory.h"
#include "tapdisk/device/ceph/identity.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define ZEROES_BYTES (256 * KIB)
#define SHORTEST_COMMAND (64 * KIB)

static struct device *device_of(struct stage *stage)
{
    return CONTAINER_OF(stage, struct device, stage);
}

static struct device_io *take_io(struct device *device)
{
    struct list *link = list_pop(&device->spare_ios);
    if (link)
        return CONTAINER_OF(link, struct device_io, link);
    struct device_io *io = allocate_zeroed(1, device->driver->io_size);
    io->device = device;
    return io;
}

static void put_io(struct device_io *io)
{
    health_note_end(io);
    list_prepend(&io->device->spare_ios, &io->link);
}

static void complete(struct device *device, struct request *request, int result)
{
    if (result == -ENOSPC)
        health_note_lack_of_room(device);
    if (result == -EIO)
        health_fail(device, request);
    else
        stage_complete(&device->stage, request, result);
}

static void complete_all(struct device *device, struct list *requests, int result)
{
    for (struct list *link; (link = list_pop(requests));)
        complete(device, CONTAINER_OF(link, struct request, task.link), result);
}

/* One at a time: of two concurrent fdatasync() calls, only one would learn of a lost write. */
static void start_flush(struct task *task)
{
    struct device *device = CONTAINER_OF(task, struct device, start_flush);
    list_splice(&device->flushing, &device->next_flush);
    struct device_io *io = take_io(device);
    *io = (struct device_io){.device = device, .kind = REQUEST_FLUSH};
    health_note_start(io);
    device->driver->submit(device, io);
}

static void await_flush(struct device *device, struct request *request)
{
    if (device->flush_failed || device->stage.read_only) {
        complete(device, request, device->flush_failed ? -EIO : 0);
        return;
    }
    list_append(&device->next_flush, &request->task.link);
    if (list_is_empty(&device->flushing))
        loop_defer_batch(device->stage.loop, &device->start_flush);
}

/* Linux guests ignore a failed flush, and the next one would succeed without the lost writes. */
static void finish_flush(struct device *device, int result)
{
    if (result < 0) {
        if (health_allows_logging(device, NULL))
            log_error("%s: a flush failed: %s; writes fail until it is opened again",
                      device->facts.location, strerror(-result));
        device->flush_failed = true;
        list_splice(&device->flushing, &device->next_flush);
    }
    complete_all(device, &device->flushing, result < 0 ? -EIO : 0);
    if (!list_is_empty(&device->next_flush))
        loop_defer_batch(device->stage.loop, &device->start_flush);
}

static void submit_piece(struct device_io *io, uint64_t offset)
{
    struct device *device = io->device;
    const struct request *request = io->request;
    bool moves_data = io->kind == REQUEST_READ || io->kind == REQUEST_WRITE;
    io->offset = offset;
    io->length = min_u64(request->offset + request->length - offset,
                         moves_data ? device->longest_transfer : io->longest_command);
    if (io->kind != request->kind) {
        io->length = min_u64(io->length, ZEROES_BYTES);
        io->data = device->zeroes;
    } else {
        io->data = moves_data ? (char *)request->data + (offset - request->offset) : request->data;
    }
    device->driver->submit(device, io);
}

static void write_zeroes_instead(struct device_io *io)
{
    if (!io->device->zeroes)
        io->device->zeroes = memset(allocate_io_buffer(ZEROES_BYTES), 0, ZEROES_BYTES);
    io->kind = REQUEST_WRITE;
    submit_piece(io, io->offset);
}

/* The device remembers the new bound only once it has worked. */
static void retry_shorter(struct device_io *io)
{
    uint64_t half = max_u64(round_down(io->length / 2, SHORTEST_COMMAND), SHORTEST_COMMAND);
    io->longest_command = min_u64(half, io->device->longest_transfer);
    submit_piece(io, io->offset);
}

static void log_failure(struct device *device, const struct device_io *io, int result)
{
    static const char *const verbs[] = {
        [REQUEST_READ] = "read", [REQUEST_WRITE] = "write", [REQUEST_DISCARD] = "discard",
        [REQUEST_ZERO] = "zero", [REQUEST_STATUS] = "map",
    };
    if (health_allows_logging(device, io->request) &&
        log_limit_allows(&device->log_limit, loop_now(device->stage.loop)))
        log_error("%s: cannot %s %" PRIu64 " bytes at %" PRIu64 ": %s", device->facts.location,
                  verbs[io->kind], io->length, io->offset, strerror(-result));
}

static void finish_request(struct device_io *io, int result)
{
    struct device *device = io->device;
    struct request *request = io->request;
    bool is_cancelled = result == -ECANCELED && is_withdrawn(request->withdrawn);
    if (result < 0 && request->flags & REQUEST_HOUSEKEEPING) {
        put_io(io);
        /* Only -EIO can mean that the device has gone, and a lack of room here stalls nobody. */
        if (result == -EIO)
            health_fail(device, request);
        else
            stage_complete(&device->stage, request, result);
        return;
    }
    if (result < 0 && !is_cancelled)
        log_failure(device, io, result);
    if (result == 0)
        device->longest_command = min_u64(device->longest_command, io->longest_command);
    put_io(io);
    if (result == 0 && (request->flags & REQUEST_FUA) && request_changes_data(request))
        await_flush(device, request);
    else
        complete(device, request, result == 0 || result == -ENOSPC || is_cancelled ? result : -EIO);
}

void device_io_done(struct device_io *io, int result)
{
    uint64_t reached = io->offset + io->length;
    bool is_command = io->kind == REQUEST_DISCARD || io->kind == REQUEST_ZERO;
    if (result == -ESHUTDOWN && is_rbd_address(io->device->facts.location))
        device_note_presence(io->device, DEVICE_FENCED);
    if (io->kind == REQUEST_FLUSH) {
        put_io(io);
        finish_flush(io->device, result);
    } else if (result == -EOPNOTSUPP && io->kind == REQUEST_ZERO) {
        write_zeroes_instead(io);
    } else if (result == -EOPNOTSUPP && io->kind == REQUEST_DISCARD) {
        finish_request(io, io->request->flags & REQUEST_HOUSEKEEPING ? result : 0);
    } else if (result == -EOVERFLOW && is_command && io->length > SHORTEST_COMMAND) {
        retry_shorter(io);
    } else if (result == 0 && io->kind != REQUEST_STATUS &&
               reached < io->request->offset + io->request->length) {
        if (is_withdrawn(io->request->withdrawn))
            finish_request(io, -ECANCELED);
        else
            submit_piece(io, reached);
    } else {
        finish_request(io, result);
    }
}

static void submit(struct stage *stage, struct request *request)
{
    struct device *device = device_of(stage);
    if (device_presence(device) >= DEVICE_LOST ||
        (device->flush_failed && request_changes_data(request))) {
        complete(device, request, -EIO);
    } else if (request->kind == REQUEST_FLUSH) {
        await_flush(device, request);
    } else if (request->flags & REQUEST_HOUSEKEEPING && device->facts.is_preallocated) {
        complete(device, request, -EEXIST);
    } else {
        struct device_io *io = take_io(device);
        io->request = request;
        io->kind = request->kind;
        io->flags = request->flags & REQUEST_KEEP_ALLOCATED;
        io->longest_command = device->longest_command;
        health_note_start(io);
        submit_piece(io, request->offset);
    }
}

static void stop(struct stage *stage)
{
    struct device *device = device_of(stage);
    health_stop(device);
    device->driver->stop(device);
    for (struct list *link; (link = list_pop(&device->spare_ios));)
        free(CONTAINER_OF(link, struct device_io, link));
}

static int open_driver(const char *location, bool read_only, struct device **device,
                       struct error *error)
{
    if (is_rbd_address(location))
        return rbd_device_open(location, read_only, device, error);
    if (is_nbd_uri(location))
        return nbd_device_open(location, read_only, device, error);
    return file_device_open(location, read_only, device, error);
}

bool device_is_local(const char *location)
{
    return !is_rbd_address(location) && !is_nbd_uri(location);
}

int device_identify(const char *location, struct device_key *identity, struct error *error)
{
    return (is_rbd_address(location) ? rbd_identify : file_identify)(location, identity, error);
}

int device_open(const char *location, bool read_only, struct device **device, struct error *error)
{
    static const struct stage_ops ops = {.submit = submit, .close = stop};
    struct device *opened;
    int result = open_driver(location, read_only, &opened, error);
    if (result < 0)
        return result;
    opened->facts.location = copy_string(location);
    opened->stage.ops = &ops;
    opened->stage.read_only = read_only;
    opened->start_flush.run = start_flush;
    list_init(&opened->spare_ios);
    list_init(&opened->flushing);
    list_init(&opened->next_flush);
    health_init(opened);
    *device = opened;
    return 0;
}

int device_claim(struct device *device, enum device_claim how, struct error *error)
{
    if (device->driver->claim)
        return device->driver->claim(device, how, error);
    if (how == CLAIM_TAKE_OVER)
        return FAIL(error, -EOPNOTSUPP, "%s is not on Ceph, so it has no owner to fence",
                    device->facts.location);
    return 0;
}

void device_use_page_cache(struct device *device)
{
    if (device->driver->use_page_cache)
        device->driver->use_page_cache(device);
}

int device_start(struct device *device, struct loop *loop, struct error *error)
{
    device->stage.loop = loop;
    int result = device->driver->start(device);
    if (result < 0)
        return FAIL(error, result, "cannot start I/O to %s: %s; raise tapdisk's resource limits",
                    device->facts.location, strerror(-result));
    return 0;
}

void device_close(struct device *device)
{
    free((char *)device->facts.location);
    free(device->zeroes);
    device->driver->close(device);
}

uint64_t device_measure(struct device *device)
{
    uint64_t size = device->driver->measure ? device->driver->measure(device) : device->stage.size;
    return round_down(size, device->stage.alignment);
}

void device_hang_up(struct device *device)
{
    if (device->driver->hang_up)
        device->driver->hang_up(device);
}

void device_silence(struct device *device)
{
    device->is_silent = true;
}

struct stage *device_stage(struct device *device)
{
    return &device->stage;
}

const struct device_facts *device_facts(const struct device *device)
{
    return &device->facts;
}
