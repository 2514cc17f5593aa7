/*
 * The cache device as chunks. Each chunk has a queue and one request in flight, so the device sees
 * it trimmed and then filled strictly in order. The first error or hang fails the SSD for good;
 * requests then complete without reaching it.
 */
#pragma once

#include "tapdisk/cache/format.h"

struct chunk_queue {
    struct list transfers;
    bool trimmed;
};

struct ssd {
    const char *name;
    struct stage *stage;
    struct scheduler *scheduler;
    struct cache_geometry geometry;
    struct cache_identity identity;

    enum discard_mode discard;
    bool failed;
    struct task *on_failure;
    uint64_t written_bytes;

    struct chunk_queue *queues;
    uint64_t outstanding;
    uint64_t buffered_bytes;
    struct timer flush_timer;
};

/* `data` is what was read, or NULL after any other request and once the SSD has failed. */
typedef void ssd_callback(void *context, const void *data);

/* The caller has filled in the first five members. */
void ssd_start(struct ssd *ssd);
void ssd_stop(struct ssd *ssd);
void ssd_release(struct ssd *ssd);

/* Every queue is empty, and the device has answered everything. Waiting runs the loop. */
bool ssd_is_idle(const struct ssd *ssd);
void ssd_wait_idle(struct ssd *ssd);

/* So much is queued that optional writes should be left out. */
bool ssd_is_busy(const struct ssd *ssd);

/* So much that even copies of metadata should be. */
bool ssd_is_swamped(const struct ssd *ssd);
void ssd_fail(struct ssd *ssd, const char *action, int result);

/* Behaves from now on as after a failure, of which nobody is told. */
void ssd_abandon(struct ssd *ssd);

void ssd_trim(struct ssd *ssd, uint32_t chunk);
void ssd_read(struct ssd *ssd, struct record_place place, uint32_t pages, ssd_callback *done,
              void *context);

/* These return the memory to be written, which the caller fills before it returns to the loop. */
void *ssd_write(struct ssd *ssd, struct record_place place, uint32_t pages, ssd_callback *done,
                void *context);
void *ssd_write_lazily(struct ssd *ssd, struct record_place place, uint32_t pages);

/* The same for the pages after a chunk's slots, which start as zeroes and are flushed soon. */
void *ssd_write_trailer(struct ssd *ssd, uint32_t chunk);

/* The page's bytes if their write has not completed, else NULL. */
const void *ssd_find_unwritten(const struct ssd *ssd, struct record_place place);

void ssd_flush(struct ssd *ssd, ssd_callback *done, void *context);
void ssd_flush_soon(struct ssd *ssd);
