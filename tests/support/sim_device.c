#include "tests/support/sim_device.h"

#include "common/memory.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SCRIBBLED_BLOCKS 8
#define DEFAULT_MAX_DELAY (100 * MICROSECOND)

/* A request waits, moves its data, waits again, and completes. */
struct flight {
    struct sim_device *device;
    struct request *request;
    struct timer timer;
    struct list link;
    bool transferred;
    bool fails;
    int result;
    bool flushes;
    uint64_t flush_mark;
    struct sim_changes changes;
};

static bool touches(const struct sim_fault *fault, const struct request *request)
{
    return fault->length == 0 || (request->offset < fault->offset + fault->length &&
                                  fault->offset < request->offset + request->length);
}

static bool is_faulty(const struct sim_fault *fault, const struct request *request)
{
    if (request->kind == REQUEST_FLUSH)
        return fault->flushes;
    if (fault->flushes && (request->flags & REQUEST_FUA))
        return true;
    if (fault->discards && request->kind == REQUEST_DISCARD)
        return touches(fault, request);
    return touches(fault, request) &&
           (request_changes_data(request) ? fault->writes : fault->reads);
}

static void suffer(struct sim_fault *fault, struct flight *flight)
{
    const struct request *request = flight->request;
    flight->fails = is_faulty(fault, request) &&
                    (!fault->percent || random_chance(&flight->device->random, fault->percent));
    if (flight->fails && !fault->is_silent)
        flight->result = fault->error ? fault->error : -EIO;
    bool is_mended =
        fault->ends_on_write && request->kind == REQUEST_WRITE && touches(fault, request);
    if (is_mended || (flight->fails && fault->times > 0 && --fault->times == 0))
        *fault = (struct sim_fault){0};
}

static struct sim_changes apply(struct sim_medium *medium, const struct request *request,
                                bool in_part, struct random *random)
{
    uint64_t skipped = 0;
    uint64_t length = request->length;
    if (in_part) {
        uint64_t sectors = length / SECTOR_BYTES;
        uint64_t first = random_below(random, sectors);
        skipped = first * SECTOR_BYTES;
        length = random_below(random, sectors - first + 1) * SECTOR_BYTES;
    }
    if (length == 0)
        return (struct sim_changes){0};
    const char *data = request->kind == REQUEST_WRITE ? (char *)request->data + skipped : NULL;
    return sim_medium_change(medium, request->offset + skipped, length, data);
}

/* A disk promises nothing about what it has discarded. A few blocks of garbage are enough. */
static void scribble(struct flight *flight)
{
    struct sim_device *device = flight->device;
    const struct request *request = flight->request;
    uint8_t garbage[BLOCK_BYTES];
    random_fill(&device->random, garbage, sizeof(garbage));
    for (int i = 0; i < SCRIBBLED_BLOCKS; i++) {
        uint64_t block = random_below(&device->random, request->length / BLOCK_BYTES);
        struct sim_changes changes = sim_medium_change(
            device->medium, request->offset + block * BLOCK_BYTES, BLOCK_BYTES, garbage);
        if (flight->changes.end == 0)
            flight->changes.first = changes.first;
        flight->changes.end = changes.end;
    }
}

static void transfer(struct flight *flight)
{
    struct sim_device *device = flight->device;
    struct request *request = flight->request;
    flight->transferred = true;
    if (request->kind == REQUEST_READ && flight->fails) {
        memset(request->data, 0xdb, request->length);
    } else if (request->kind == REQUEST_READ) {
        sim_medium_read(device->medium, request->offset, request->length, request->data);
    } else if (request->kind == REQUEST_STATUS) {
        extent_list_add(request->data, request->length, false);
    } else if (request_changes_data(request)) {
        bool is_discard = request->kind == REQUEST_DISCARD;
        if (is_discard && random_chance(&device->random, 33))
            return;
        bool in_part = flight->fails || (is_discard && random_chance(&device->random, 50));
        flight->changes = apply(device->medium, request, in_part, &device->random);
        if (request->flags & REQUEST_HOUSEKEEPING && random_chance(&device->random, 50))
            scribble(flight);
    }
}

static void complete(struct flight *flight)
{
    struct sim_device *device = flight->device;
    bool flushes = flight->flushes && !flight->fails;
    if (request_changes_data(flight->request))
        sim_medium_acknowledge(device->medium, flight->changes, flushes);
    else if (flushes)
        sim_medium_flush(device->medium, flight->flush_mark);
    list_remove(&flight->link);
    stage_complete(&device->stage, flight->request, flight->result);
    free(flight);
}

static void wait_a_moment(struct flight *flight)
{
    struct sim_device *device = flight->device;
    uint64_t longest = device->max_delay / (random_chance(&device->random, 10) ? 2 : 16);
    bool is_slow = flight->request->kind == REQUEST_DISCARD && !flight->transferred;
    timer_start(device->stage.loop, &flight->timer,
                random_below(&device->random, longest + 1) + (is_slow ? device->discard_delay : 0));
}

static void advance(struct timer *timer)
{
    struct flight *flight = CONTAINER_OF(timer, struct flight, timer);
    if (flight->transferred) {
        complete(flight);
    } else {
        transfer(flight);
        wait_a_moment(flight);
    }
}

static void submit(struct stage *stage, struct request *request)
{
    struct sim_device *device = CONTAINER_OF(stage, struct sim_device, stage);
    if (request->kind == REQUEST_READ || request->kind == REQUEST_WRITE)
        assert((uintptr_t)request->data % IO_ALIGNMENT == 0);
    struct flight *flight = NEW(struct flight);
    *flight = (struct flight){
        .device = device,
        .request = request,
        .timer.fire = advance,
        .flushes = request->kind == REQUEST_FLUSH || (request->flags & REQUEST_FUA),
        .flush_mark = sim_medium_mark(device->medium),
    };
    suffer(&device->fault, flight);
    if (flight->flushes && device->ignores_flush && device->ignores_flush(device->context, request))
        flight->flushes = false;
    device->requests[request->kind]++;
    device->bytes[request->kind] += request->kind == REQUEST_FLUSH ? 0 : request->length;
    list_append(&device->in_flight, &flight->link);
    wait_a_moment(flight);
    if (device->observe)
        device->observe(device->context, request);
}

static void close_device(struct stage *stage)
{
    struct sim_device *device = CONTAINER_OF(stage, struct sim_device, stage);
    assert(list_is_empty(&device->in_flight));
    free(device);
}

struct sim_device *sim_device_new(struct loop *loop, struct sim_medium *medium, uint32_t alignment,
                                  uint64_t seed)
{
    static const struct stage_ops ops = {.submit = submit, .close = close_device};
    struct sim_device *device = NEW(struct sim_device);
    device->stage = (struct stage){
        .ops = &ops,
        .loop = loop,
        .size = round_down(sim_medium_size(medium), alignment),
        .alignment = alignment,
    };
    device->medium = medium;
    device->max_delay = DEFAULT_MAX_DELAY;
    device->random.state = seed;
    list_init(&device->in_flight);
    return device;
}

static struct sim_medium *copy_with_flights(const struct sim_device *device, unsigned percent,
                                            struct random *random)
{
    struct sim_medium *medium = sim_medium_copy(device->medium);
    LIST_EACH (link, &device->in_flight) {
        const struct flight *flight = CONTAINER_OF(link, struct flight, link);
        if (!flight->transferred && request_changes_data(flight->request) &&
            random_chance(random, percent))
            apply(medium, flight->request, false, random);
    }
    return medium;
}

struct sim_medium *sim_device_cut_power(const struct sim_device *device, struct random *random)
{
    struct sim_medium *medium = copy_with_flights(device, 100, random);
    sim_medium_lose_power(medium, random);
    return medium;
}

struct sim_medium *sim_device_kill(const struct sim_device *device, struct random *random)
{
    struct sim_medium *medium = copy_with_flights(device, 50, random);
    sim_medium_acknowledge_all(medium);
    return medium;
}
