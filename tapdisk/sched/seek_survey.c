#include "tapdisk/sched/seek_survey.h"

#include "common/memory.h"

#include <math.h>
#include <stdlib.h>

#define LONG_READ_BYTES (2 * MIB)

/* A burst grows until it shows how many requests the device works on at once, or delays guests. */
#define FIRST_BURST 4
#define BURST_GROWTH 4
#define LARGEST_BURST 64
#define LONG_ENOUGH (10 * MILLISECOND)

/* The quickest of these counts, since a flush or a busy host can only add time. */
#define ROUNDS 3
#define MOST_HOLES 16

/* Its multiples spread evenly, and never return to a place that the device may have cached. */
#define GOLDEN_RATIO 0.6180339887498949

struct survey {
    struct scheduler *scheduler;
    struct stage *device;
    uint64_t offset;
    uint64_t length;
    struct task *done;

    struct timed_burst burst; /* under way */
    struct timed_burst scattered;
    struct timed_burst streamed;
    unsigned rounds;
    unsigned holes;
    unsigned places;
    uint64_t pending;
    bool has_failed;
    struct turn turn;
    uint8_t *buffer;
    struct timed_read {
        struct request request;
        struct survey *survey;
    } reads[LARGEST_BURST];
};

static void end_survey(struct survey *survey)
{
    loop_defer(survey->device->loop, survey->done);
    free(survey->buffer);
    free(survey);
}

static void submit_burst(struct turn *turn);

static void start_burst(struct survey *survey, uint64_t requests, uint64_t bytes)
{
    survey->burst = (struct timed_burst){.requests = requests, .bytes = bytes};
    survey->turn = (struct turn){
        .kind = TURN_READ, .bytes = requests * bytes, .is_survey = true, .granted = submit_burst};
    scheduler_wait(survey->scheduler, &survey->turn);
}

static void keep_quicker(struct survey *survey, struct timed_burst *best)
{
    if (best->requests == 0 || survey->burst.time < best->time)
        *best = survey->burst;
    survey->rounds++;
}

static void finish_scattered(struct survey *survey)
{
    const struct timed_burst *burst = &survey->burst;
    if (burst->time < LONG_ENOUGH && burst->requests < LARGEST_BURST) {
        survey->rounds = 0;
        survey->scattered.requests = 0;
        start_burst(survey, burst->requests * BURST_GROWTH, BLOCK_BYTES);
        return;
    }
    keep_quicker(survey, &survey->scattered);
    if (survey->rounds < ROUNDS)
        start_burst(survey, burst->requests, BLOCK_BYTES);
    else
        start_burst(survey, 1, LONG_READ_BYTES);
}

static void finish_streamed(struct survey *survey)
{
    bool may_be_hole = is_all_zero(survey->buffer, BLOCK_BYTES) ||
                       is_all_zero(survey->buffer + LONG_READ_BYTES - BLOCK_BYTES, BLOCK_BYTES);
    if (!may_be_hole || ++survey->holes > MOST_HOLES)
        keep_quicker(survey, &survey->streamed);
    if (survey->rounds < 2 * ROUNDS) {
        start_burst(survey, 1, LONG_READ_BYTES);
        return;
    }
    scheduler_note_survey(survey->scheduler, survey->scattered, survey->streamed);
    end_survey(survey);
}

static void finish_read(struct request *request)
{
    struct survey *survey = CONTAINER_OF(request, struct timed_read, request)->survey;
    survey->has_failed |= request->result < 0;
    if (--survey->pending > 0)
        return;
    survey->burst.time = loop_now(survey->device->loop) - survey->turn.granted_at;
    scheduler_finish(survey->scheduler, &survey->turn);
    if (survey->has_failed)
        end_survey(survey);
    else if (survey->burst.bytes == BLOCK_BYTES)
        finish_scattered(survey);
    else
        finish_streamed(survey);
}

static void submit_burst(struct turn *turn)
{
    struct survey *survey = CONTAINER_OF(turn, struct survey, turn);
    uint64_t bytes = survey->burst.bytes;
    survey->pending = survey->burst.requests;
    for (uint64_t i = 0; i < survey->burst.requests; i++) {
        double place = fmod(++survey->places * GOLDEN_RATIO, 1) * (double)(survey->length - bytes);
        survey->reads[i].survey = survey;
        survey->reads[i].request = (struct request){
            .kind = REQUEST_READ,
            .offset = survey->offset + round_down((uint64_t)place, BLOCK_BYTES),
            .length = bytes,
            .data = survey->buffer + i * bytes,
            .done = finish_read,
        };
        stage_submit(survey->device, &survey->reads[i].request);
    }
}

void seek_survey_start(struct scheduler *scheduler, struct stage *device, uint64_t offset,
                       uint64_t length, struct task *done)
{
    if (length < 2 * LONG_READ_BYTES) {
        loop_defer(device->loop, done);
        return;
    }
    struct survey *survey = NEW(struct survey);
    survey->scheduler = scheduler;
    survey->device = device;
    survey->offset = offset;
    survey->length = length;
    survey->done = done;
    survey->buffer = allocate_io_buffer(LONG_READ_BYTES);
    start_burst(survey, FIRST_BURST, BLOCK_BYTES);
}
