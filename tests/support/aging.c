#include "tests/support/aging.h"

#include <string.h>

struct timed_pool *aging_pool_new(uint64_t device_bytes)
{
    return timed_pool_new(&(struct timed_pool_spec){.disk_timing = &disk_timing,
                                                    .medium = lean_medium_new(device_bytes)});
}

struct client aging_writer(struct timed_pool *timed, const char *volume)
{
    struct client writer = {.kind = REQUEST_WRITE,
                            .request_bytes = MIB,
                            .data = CLIENT_NUMBERED_BLOCKS,
                            .block_number = random_next(&timed->random),
                            .never_flushes = true};
    client_attach(&writer, timed, volume);
    writer.span_bytes = writer.stage->size;
    return writer;
}

static uint64_t time_pass(struct timed_pool *timed, struct client *client, uint64_t bytes)
{
    uint64_t start = timed->clock.now;
    client->span_bytes = bytes;
    client_run_pass(client);
    client_detach(client);
    return timed->clock.now - start;
}

uint64_t aging_write_time(struct timed_pool *timed, const char *volume, uint64_t bytes)
{
    struct client writer = aging_writer(timed, volume);
    return time_pass(timed, &writer, bytes);
}

uint64_t aging_read_time(struct timed_pool *timed, const char *volume, uint64_t bytes)
{
    struct client reader = {.kind = REQUEST_READ, .request_bytes = MIB};
    client_attach(&reader, timed, volume);
    return time_pass(timed, &reader, bytes);
}

bool mover_is_working(const struct timed_pool *timed)
{
    struct pool_status status = timed_pool_status(timed);
    for (size_t i = 0; i < status.job_count; i++)
        if (strstr("clean defrag shrink", status.jobs[i].kind))
            return true;
    return false;
}

uint64_t await_movers_rest(struct timed_pool *timed)
{
    uint64_t worked_at = timed->clock.now;
    while (timed->clock.now - worked_at < 900 * SECOND) {
        loop_run_for(timed->loop, SECOND);
        worked_at = mover_is_working(timed) ? timed->clock.now : worked_at;
    }
    return worked_at;
}

double megabytes_per_second(uint64_t bytes, uint64_t time)
{
    return (double)bytes * 1000 / (double)time;
}
