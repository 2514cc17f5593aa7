/*
 * Files and block devices. A turn's reads and writes go to the kernel in one io_submit(), marked
 * RWF_NOWAIT so that it cannot block. Whatever the kernel would have had to wait for, and every
 * other kind of request, goes to the device's own threads, so a hung device stalls no other.
 *
 * A file system does not always heed that mark: a frozen one blocks io_submit() all the same. So
 * for a file, the call itself is made on a thread.
 */
#include "common/memory.h"
#include "common/workers.h"
#include "tapdisk/device/aio_events.h"
#include "tapdisk/device/local_file.h"

#include <errno.h>
#include <fcntl.h>
#include <libaio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/uio.h>
#include <unistd.h>

#define QUEUE_DEPTH 128
#define THREADS 4
#define LONGEST_COMMAND GIB

struct file_device {
    struct device device;
    struct local_file file;
    struct workers *workers;

    io_context_t context;   /* NULL if threads do everything */
    bool refuses_nowait[2]; /* for reads and for writes */
    struct watch completions;
    struct list waiting;
    struct task submit_batch;
    unsigned in_kernel;

    struct workers *submitter; /* NULL if the loop submits */
    struct job submission;
    struct iocb *batch[QUEUE_DEPTH];
    int refusals[QUEUE_DEPTH];
    int batch_count; /* 0 between submissions */
};

struct file_io {
    struct device_io io;
    struct iocb control;
    struct job job;
    int result;
};

static struct file_device *file_device_of(struct device *device)
{
    return CONTAINER_OF(device, struct file_device, device);
}

static void work(struct job *job)
{
    struct file_io *io = CONTAINER_OF(job, struct file_io, job);
    io->result = local_file_perform(&file_device_of(io->io.device)->file, &io->io);
}

static void finish_work(struct job *job)
{
    struct file_io *io = CONTAINER_OF(job, struct file_io, job);
    device_io_done(&io->io, io->result);
}

static void hand_to_thread(struct file_device *device, struct file_io *io)
{
    io->job = (struct job){.work = work, .done = finish_work};
    workers_submit(device->workers, &io->job);
}

static struct iocb *prepare(struct file_device *device, struct file_io *io)
{
    const struct device_io *piece = &io->io;
    (piece->kind == REQUEST_READ ? io_prep_pread : io_prep_pwrite)(
        &io->control, device->file.fd, piece->data, piece->length, (long long)piece->offset);
    io->control.aio_rw_flags = RWF_NOWAIT;
    io_set_eventfd(&io->control, device->completions.fd);
    return &io->control;
}

static void call_kernel(struct job *job)
{
    struct file_device *device = CONTAINER_OF(job, struct file_device, submission);
    for (int next = 0; next < device->batch_count;) {
        int accepted = io_submit(device->context, device->batch_count - next, device->batch + next);
        if (accepted <= 0)
            device->refusals[next++] = accepted < 0 ? accepted : -EAGAIN;
        while (accepted-- > 0)
            device->refusals[next++] = 0;
    }
}

static void finish_submission(struct job *job)
{
    struct file_device *device = CONTAINER_OF(job, struct file_device, submission);
    for (int i = 0; i < device->batch_count; i++) {
        if (device->refusals[i] == 0)
            continue;
        struct file_io *io = CONTAINER_OF(device->batch[i], struct file_io, control);
        if (device->refusals[i] == -EOPNOTSUPP)
            device->refuses_nowait[io->io.kind == REQUEST_WRITE] = true;
        device->in_kernel--;
        hand_to_thread(device, io);
    }
    device->batch_count = 0;
    if (device->in_kernel < QUEUE_DEPTH && !list_is_empty(&device->waiting))
        loop_defer_batch(device->device.stage.loop, &device->submit_batch);
}

static void submit_batch(struct task *task)
{
    struct file_device *device = CONTAINER_OF(task, struct file_device, submit_batch);
    if (device->batch_count > 0)
        return;
    struct list *link;
    for (; device->in_kernel < QUEUE_DEPTH && (link = list_pop(&device->waiting));
         device->in_kernel++)
        device->batch[device->batch_count++] =
            prepare(device, CONTAINER_OF(link, struct file_io, io.link));
    device->submission = (struct job){.work = call_kernel, .done = finish_submission};
    if (!device->submitter) {
        call_kernel(&device->submission);
        finish_submission(&device->submission);
    } else if (device->batch_count > 0) {
        workers_submit(device->submitter, &device->submission);
    }
}

static void collect_completions(struct watch *watch, uint32_t events)
{
    (void)events;
    struct file_device *device = CONTAINER_OF(watch, struct file_device, completions);
    struct io_event finished[QUEUE_DEPTH];
    int count = aio_take_events(device->context, finished, QUEUE_DEPTH);
    for (int i = 0; i < count; i++) {
        struct file_io *io = CONTAINER_OF(finished[i].obj, struct file_io, control);
        long result = (long)finished[i].res;
        device->in_kernel--;
        if (finished[i].res == io->io.length)
            device_io_done(&io->io, 0);
        else if (result == -EIO || result == -ENODATA) /* a bad sector is slow to try again */
            device_io_done(&io->io, (int)result);
        else
            hand_to_thread(device, io);
    }
    if (!list_is_empty(&device->waiting))
        loop_defer_batch(device->device.stage.loop, &device->submit_batch);
}

static void submit(struct device *base, struct device_io *io)
{
    struct file_device *device = file_device_of(base);
    bool moves_data = io->kind == REQUEST_READ || io->kind == REQUEST_WRITE;
    if (moves_data && device->file.is_in_memory && io->kind == io->request->kind) {
        device_io_done(io, local_file_perform(&device->file, io));
    } else if (moves_data && device->context &&
               !device->refuses_nowait[io->kind == REQUEST_WRITE]) {
        list_append(&device->waiting, &io->link);
        loop_defer_batch(base->stage.loop, &device->submit_batch);
    } else {
        hand_to_thread(device, CONTAINER_OF(io, struct file_io, io));
    }
}

static uint64_t measure(struct device *base)
{
    off_t end = lseek(file_device_of(base)->file.fd, 0, SEEK_END);
    return end < 0 ? 0 : (uint64_t)end;
}

/* The last submission may not have reported yet, though all its requests have completed. */
static void stop(struct device *base)
{
    struct file_device *device = file_device_of(base);
    task_cancel(&device->submit_batch);
    watch_stop(base->stage.loop, &device->completions);
    workers_free(device->workers);
    if (device->submitter)
        workers_free(device->submitter);
    device->submitter = NULL;
    device->batch_count = 0;
}

static int start(struct device *base)
{
    struct file_device *device = file_device_of(base);
    device->workers = workers_new(base->stage.loop, THREADS);
    if (!device->workers)
        return -errno;
    if (!device->context)
        return 0;
    int result = watch_doorbell(base->stage.loop, &device->completions);
    if (result == 0 && !device->file.is_block_device) {
        device->submitter = workers_new(base->stage.loop, 1);
        result = device->submitter ? 0 : -errno;
    }
    if (result < 0)
        stop(base);
    return result;
}

static void give_up_aio(struct file_device *device)
{
    if (device->context) {
        io_destroy(device->context);
        close(device->completions.fd);
    }
    device->context = NULL;
}

static void use_page_cache(struct device *base)
{
    struct file_device *device = file_device_of(base);
    if (fcntl(device->file.fd, F_SETFL, 0) < 0)
        return;
    give_up_aio(device);
    device->file.is_direct = false;
    base->stage.alignment = device->file.alignment = 1;
}

static void close_device(struct device *base)
{
    struct file_device *device = file_device_of(base);
    give_up_aio(device);
    close(device->file.fd);
    free(device);
}

/* A host that has used up fs.aio-max-nr still gets its I/O done, by the threads. */
static void set_up_aio(struct file_device *device)
{
    int fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (fd >= 0 && io_setup(QUEUE_DEPTH, &device->context) < 0)
        close(fd);
    device->completions = (struct watch){.ready = collect_completions, .fd = fd};
}

int file_device_open(const char *path, bool read_only, struct device **opened, struct error *error)
{
    static const struct device_driver driver = {
        .io_size = sizeof(struct file_io),
        .start = start,
        .submit = submit,
        .measure = measure,
        .use_page_cache = use_page_cache,
        .stop = stop,
        .close = close_device,
    };
    struct file_device *device = NEW(struct file_device);
    int result = local_file_open(path, read_only, &device->file, &device->device.facts, error);
    if (result < 0) {
        free(device);
        return result;
    }
    if (device->file.is_direct)
        set_up_aio(device);
    list_init(&device->waiting);
    device->submit_batch.run = submit_batch;
    device->device.driver = &driver;
    device->device.stage.size = device->file.size;
    device->device.stage.alignment = device->file.alignment;
    device->device.longest_transfer = REQUEST_MAX_BYTES;
    device->device.longest_command = LONGEST_COMMAND;
    *opened = &device->device;
    return 0;
}
