#include "policy/sched/seek_cost.h"

#include <math.h>

/* Halfway between an SSD and a hard disk, so that it does little harm on either. */
#define UNKNOWN_BYTES (64 * KIB)
#define LEAST_BYTES (4 * KIB)
#define MOST_BYTES (8 * MIB)

#define USUAL_TIME_PER_BYTE (SECOND / 150e6)

/* Bytes that are read for nothing cost memory and CPU time, however fast the device is. */
#define LEAST_TIME_PER_BYTE (SECOND / 1e9)

/* This much of a lone read's time is spent on its way, where many requests overlap. */
#define TRAVEL_TIME (100.0 * MICROSECOND)

/* The time of a longer read says more about the device's speed than about its seeks. */
#define SHORT_READ_BYTES (128 * KIB)

#define NOTICEABLE_RATIO 1.2

void seek_cost_init(struct seek_cost *cost)
{
    *cost = (struct seek_cost){.bytes = UNKNOWN_BYTES};
}

static uint64_t as_bytes(double time, double time_per_byte)
{
    return (uint64_t)fmin(fmax(time / time_per_byte, LEAST_BYTES), MOST_BYTES);
}

/* Flushes and metadata take no turns, so many a sample has waited for something else. */
static uint64_t lower_quartile(const struct seek_cost *cost)
{
    size_t count = min_u64(cost->sample_count, SEEK_SAMPLES);
    uint64_t sorted[SEEK_SAMPLES] = {0};
    for (size_t i = 0; i < count; i++) {
        size_t place = i;
        for (; place > 0 && sorted[place - 1] > cost->times[i]; place--)
            sorted[place] = sorted[place - 1];
        sorted[place] = cost->times[i];
    }
    return sorted[count / 4];
}

void seek_cost_note_read(struct seek_cost *cost, uint64_t bytes, uint64_t latency)
{
    bool is_short = bytes <= SHORT_READ_BYTES;
    if (cost->is_surveyed || (cost->has_short_samples && !is_short))
        return;
    if (is_short && !cost->has_short_samples)
        cost->sample_count = 0;
    cost->has_short_samples = is_short;
    cost->times[cost->sample_count++ % SEEK_SAMPLES] =
        (uint64_t)fmax((double)latency - TRAVEL_TIME - (double)bytes * USUAL_TIME_PER_BYTE, 0);

    uint64_t estimate = as_bytes((double)lower_quartile(cost), USUAL_TIME_PER_BYTE);
    double ratio = (double)estimate / (double)cost->bytes;
    if (ratio > NOTICEABLE_RATIO || ratio < 1 / NOTICEABLE_RATIO)
        cost->bytes = estimate;
}

void seek_cost_note_survey(struct seek_cost *cost, struct timed_burst scattered,
                           struct timed_burst streamed)
{
    double short_time = (double)scattered.time / (double)scattered.requests;
    double long_time = (double)streamed.time / (double)streamed.requests;
    double time_per_byte = fmax(
        (long_time - short_time) / (double)(streamed.bytes - scattered.bytes), LEAST_TIME_PER_BYTE);
    cost->bytes = as_bytes(short_time - (double)scattered.bytes * time_per_byte, time_per_byte);
    cost->is_surveyed = true;
}
