#include "tests/support/device_model.h"

#include "common/memory.h"
#include "tests/support/random.h"

#include <stdlib.h>

const struct device_timing disk_timing = {
    .channels = 1,
    .flush_time = 8 * MILLISECOND,
    .seek_time = 8 * MILLISECOND,
    .bytes_per_second = 150000000,
};

#define SSD_TIMING                                                                                 \
    .channels = 8, .read_time = 60 * MICROSECOND, .write_time = 36 * MICROSECOND,                  \
    .flush_time = 50 * MICROSECOND, .bytes_per_second = 64000000

const struct device_timing ssd_timing = {SSD_TIMING};

const struct device_timing aged_ssd_timing = {
    SSD_TIMING,
    .bytes_per_collection = 512 * KIB,
    .collection_time = 3 * MILLISECOND,
};

static const struct device_timing per_request = {
    .channels = 1, .read_time = MILLISECOND, .write_time = MILLISECOND, .bytes_per_second = TIB};
static const struct device_timing per_byte = {.channels = 1, .bytes_per_second = 100000000};

const struct named_timing named_timings[NAMED_TIMING_COUNT] = {
    {"clean SSD", &ssd_timing, 10 * SECOND},    {"aged SSD", &aged_ssd_timing, 10 * SECOND},
    {"per request", &per_request, 60 * SECOND}, {"per byte", &per_byte, 20 * SECOND},
    {"disk", &disk_timing, 300 * SECOND},
};

/* A long request is striped over the channels, as a flash controller does. */
#define STRIPE_BYTES (32 * KIB)

struct device_model {
    struct stage stage;
    struct stage *below;
    struct device_timing timing;
    uint64_t *free_at; /* of each channel */
    uint64_t position;
    uint64_t uncollected_bytes;
    uint64_t pauses;
    uint64_t pause;
    struct random random;
    struct list delayed;
};

struct delayed_request {
    struct device_model *model;
    struct request *request;
    struct timer timer;
    struct list link;
};

static uint64_t occupy_channel(struct device_model *model, uint64_t time)
{
    uint64_t *first = model->free_at;
    for (unsigned i = 1; i < model->timing.channels; i++)
        if (model->free_at[i] < *first)
            first = &model->free_at[i];
    *first = max_u64(*first, loop_now(model->stage.loop)) + time;
    return *first;
}

/* Each pair of pauses has the exact mean, so that short runs can be compared. */
static uint64_t draw_pause(struct device_model *model)
{
    uint64_t longest = 2 * model->timing.collection_time;
    model->pause = model->pauses++ % 2 ? longest - min_u64(model->pause, longest)
                                       : random_below(&model->random, longest + 1);
    return model->pause;
}

static void collect_garbage(struct device_model *model, uint64_t written)
{
    const struct device_timing *timing = &model->timing;
    model->uncollected_bytes += written;
    while (model->uncollected_bytes >= timing->bytes_per_collection) {
        model->uncollected_bytes -= timing->bytes_per_collection;
        uint64_t pause = draw_pause(model);
        for (unsigned i = 0; i < timing->channels; i++)
            model->free_at[i] = max_u64(model->free_at[i], loop_now(model->stage.loop)) + pause;
    }
}

static uint64_t transfer(struct device_model *model, const struct request *request)
{
    const struct device_timing *timing = &model->timing;
    uint64_t overhead = request->kind == REQUEST_READ ? timing->read_time : timing->write_time;
    if (request->offset != model->position)
        overhead += timing->seek_time;
    model->position = request->offset + request->length;

    uint64_t stripes = min_u64(divide_up(request->length, STRIPE_BYTES), timing->channels);
    uint64_t stripe_time = request->length * SECOND / timing->bytes_per_second / stripes;
    uint64_t due = 0;
    for (uint64_t i = 0; i < stripes; i++)
        due = max_u64(due, occupy_channel(model, stripe_time + (i == 0 ? overhead : 0)));
    if (request->kind == REQUEST_WRITE && timing->bytes_per_collection)
        collect_garbage(model, request->length);
    return due;
}

static void time_is_up(struct timer *timer)
{
    struct delayed_request *delayed = CONTAINER_OF(timer, struct delayed_request, timer);
    struct device_model *model = delayed->model;
    struct request *request = delayed->request;
    list_remove(&delayed->link);
    free(delayed);
    if (model->below) {
        stage_submit(model->below, request);
        return;
    }
    if (request->kind == REQUEST_STATUS)
        extent_list_add(request->data, request->length, false);
    stage_complete(&model->stage, request, 0);
}

static void submit(struct stage *stage, struct request *request)
{
    struct device_model *model = CONTAINER_OF(stage, struct device_model, stage);
    uint64_t due;
    if (request->kind == REQUEST_READ || request->kind == REQUEST_WRITE)
        due = transfer(model, request);
    else if (request->kind == REQUEST_FLUSH)
        due = occupy_channel(model, model->timing.flush_time);
    else
        due = occupy_channel(model, model->timing.write_time + 10 * MICROSECOND);
    if (request->flags & REQUEST_FUA)
        due = max_u64(due, occupy_channel(model, model->timing.flush_time));

    struct delayed_request *delayed = NEW(struct delayed_request);
    *delayed = (struct delayed_request){model, request, .timer.fire = time_is_up};
    list_append(&model->delayed, &delayed->link);
    timer_start(stage->loop, &delayed->timer, due - min_u64(due, loop_now(stage->loop)));
}

/* Requests still under way are dropped, as by a power cut. */
static void close_model(struct stage *stage)
{
    struct device_model *model = CONTAINER_OF(stage, struct device_model, stage);
    for (struct list *link; (link = list_pop(&model->delayed));) {
        struct delayed_request *delayed = CONTAINER_OF(link, struct delayed_request, link);
        timer_stop(stage->loop, &delayed->timer);
        free(delayed);
    }
    free(model->free_at);
    free(model);
}

struct stage *device_model_new(struct loop *loop, const struct device_timing *timing,
                               struct stage *below)
{
    static const struct stage_ops ops = {.submit = submit, .close = close_model};
    struct device_model *model = NEW(struct device_model);
    model->stage = below ? *below : (struct stage){.size = TIB, .alignment = SECTOR_BYTES};
    model->stage.ops = &ops;
    model->stage.loop = loop;
    model->below = below;
    model->timing = *timing;
    model->free_at = allocate_zeroed(timing->channels, sizeof(*model->free_at));
    list_init(&model->delayed);
    return &model->stage;
}

void device_model_set_timing(struct stage *model, const struct device_timing *timing)
{
    struct device_timing *current = &CONTAINER_OF(model, struct device_model, stage)->timing;
    unsigned channels = current->channels;
    *current = *timing;
    current->channels = channels;
}
