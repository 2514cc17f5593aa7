#include "tests/support/churn.h"

#include "common/memory.h"
#include "tapdisk/image/aligned_stage.h"
#include "tests/support/captured_log.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define WINDOWS 4
#define WINDOW_SECTORS (MODEL_SECTORS / WINDOWS)
#define BLOCK_SECTORS (BLOCK_BYTES / SECTOR_BYTES)
#define COMMON_TAGS 4096

struct churn_request {
    struct request request;
    struct churned_volume *volume;
    struct list link;
    struct sector_change range;
    uint32_t mark; /* a change's index, or what a flush covers */
};

void churn_fail(const struct churn *churn, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    printf("%s# seed %" PRIu64 ": ", captured_log(), churn->rig->plan.seed);
    vprintf(format, arguments);
    printf("\n");
    va_end(arguments);
    fflush(stdout);
    _exit(EXIT_PROMISE_BROKEN);
}

struct churn *churn_new(struct pool_rig *rig)
{
    static const uint64_t strides[] = {MIB, 3 * MIB + 28 * KIB, 252 * MIB, 20 * TIB};
    struct churn *churn = NEW(struct churn);
    churn->rig = rig;
    churn->random.state = random_next(&rig->random);
    churn->window_stride = strides[random_below(&churn->random, ARRAY_SIZE(strides))];
    churn->depth = 1U << random_below(&churn->random, 5);
    churn->flush_percent = 1U << random_below(&churn->random, 6);
    churn->repeat_percent = (unsigned)random_below(&churn->random, 3) * 25;
    churn->next_tag = 2 * COMMON_TAGS;
    for (size_t i = 0; i < CHURN_VOLUMES; i++) {
        struct churned_volume *volume = &churn->volumes[i];
        volume->churn = churn;
        snprintf(volume->name, sizeof(volume->name), "v%zu", i);
        volume->guest = guests_get(rig->guests, volume->name);
        list_init(&volume->requests);
    }
    return churn;
}

void churn_free(struct churn *churn)
{
    for (size_t i = 0; i < CHURN_VOLUMES; i++) {
        guest_put(churn->volumes[i].guest);
        model_forget_changes(&churn->volumes[i].model);
    }
    free(churn);
}

static uint64_t offset_of(const struct churn *churn, uint32_t sector)
{
    return sector / WINDOW_SECTORS * churn->window_stride +
           (uint64_t)(sector % WINDOW_SECTORS) * SECTOR_BYTES;
}

static uint64_t volume_bytes(const struct churn *churn)
{
    return offset_of(churn, MODEL_SECTORS - 1) + SECTOR_BYTES;
}

static void attach(struct churned_volume *volume)
{
    if (volume->sectors)
        return;
    volume->blocks = pool_rig_volume(volume->churn->rig, volume->name);
    volume->sectors = aligned_stage_new(volume->blocks);
}

static void detach(struct churned_volume *volume)
{
    if (!volume->sectors)
        return;
    stage_close(volume->sectors);
    stage_close(volume->blocks);
    volume->sectors = NULL;
}

static uint32_t checked_tag(const struct churned_volume *volume, enum guarantee guarantee,
                            uint32_t sector, const uint8_t *data)
{
    uint32_t tag;
    if (!sector_decode(data, &tag))
        churn_fail(volume->churn, "sector %u of %s is corrupt", sector, volume->name);
    if (!model_allows(&volume->model, guarantee, sector, tag))
        churn_fail(volume->churn, "sector %u of %s holds %u, and no less than %u was promised",
                   sector, volume->name, tag, volume->model.floors[guarantee][sector].tag);
    return tag;
}

static void learn_from(const struct churn_request *done)
{
    const struct request *request = &done->request;
    struct churned_volume *volume = done->volume;
    if (request->result == -ENOSPC &&
        (request->kind == REQUEST_WRITE || request->kind == REQUEST_ZERO))
        volume->churn->refusals++;
    else if (request->result < 0)
        churn_fail(volume->churn, "a request of kind %d to %s failed: %s", request->kind,
                   volume->name, strerror(-request->result));
    else if (request->kind == REQUEST_FLUSH)
        model_flush(&volume->model, done->mark);
    else if (request->kind == REQUEST_WRITE || request->kind == REQUEST_ZERO)
        model_acknowledge(&volume->model, done->mark, request->flags & REQUEST_FUA);
    for (uint32_t i = 0; request->kind == REQUEST_READ && i < done->range.count; i++)
        checked_tag(volume, GUARANTEE_ACKNOWLEDGED, done->range.first + i,
                    (const uint8_t *)request->data + (size_t)i * SECTOR_BYTES);
}

static void finish_request(struct request *request)
{
    struct churn_request *done = CONTAINER_OF(request, struct churn_request, request);
    struct churn *churn = done->volume->churn;
    if (!churn->frozen)
        learn_from(done);
    churn->outstanding--;
    list_remove(&done->link);
    free(request->data);
    free(done);
}

static enum request_kind pick_kind(struct churn *churn)
{
    if (random_chance(&churn->random, churn->flush_percent))
        return REQUEST_FLUSH;
    uint64_t roll = random_below(&churn->random, 100);
    if (roll < 92)
        return roll < 72 ? REQUEST_WRITE : REQUEST_READ;
    return roll < 96 ? REQUEST_DISCARD : REQUEST_ZERO;
}

static struct sector_change pick_range(struct churn *churn, enum request_kind kind)
{
    struct random *random = &churn->random;
    if ((kind == REQUEST_DISCARD || kind == REQUEST_ZERO) && random_chance(random, 3)) {
        uint32_t first = (uint32_t)random_below(random, MODEL_SECTORS / 2);
        return (struct sector_change){.first = first, .count = MODEL_SECTORS - first};
    }
    uint32_t unit = random_chance(random, 15) ? 1 : BLOCK_SECTORS;
    uint32_t first = (uint32_t)random_below(random, MODEL_SECTORS / unit) * unit;
    uint64_t count = (1 + random_below(random, random_chance(random, 10) ? 160 : 6)) * unit;
    struct sector_change range = {
        .first = first, .count = (uint32_t)min_u64(count, WINDOW_SECTORS - first % WINDOW_SECTORS)};
    if (kind != REQUEST_WRITE || random_chance(random, 3))
        return range;
    if (random_chance(random, churn->repeat_percent)) {
        range.tag = 1 + (uint32_t)random_below(random, COMMON_TAGS / 64) * 64;
    } else {
        range.tag = churn->next_tag;
        churn->next_tag += range.count;
    }
    return range;
}

static bool overlaps_a_request(const struct churned_volume *volume, struct sector_change range)
{
    LIST_EACH (link, &volume->requests) {
        struct sector_change other = CONTAINER_OF(link, struct churn_request, link)->range;
        if (range.first < other.first + other.count && other.first < range.first + range.count)
            return true;
    }
    return false;
}

static void begin_change(struct churn *churn, struct churn_request *change)
{
    change->mark = model_begin(&change->volume->model, change->range);
    if (random_chance(&churn->random, 4))
        change->request.flags = REQUEST_FUA;
    for (size_t i = 0; i < CHURN_VOLUMES; i++)
        if (churn->volumes[i].source == change->volume)
            model_begin(&churn->volumes[i].model, change->range);
}

static void start_request(struct churn *churn, struct churned_volume *volume)
{
    enum request_kind kind = pick_kind(churn);
    struct sector_change range =
        kind == REQUEST_FLUSH ? (struct sector_change){0} : pick_range(churn, kind);
    if (overlaps_a_request(volume, range))
        return;
    struct churn_request *started = NEW(struct churn_request);
    *started = (struct churn_request){
        .request = {.kind = kind, .guest = volume->guest, .done = finish_request},
        .volume = volume,
        .range = range,
        .mark = volume->model.acknowledged,
    };
    struct request *request = &started->request;
    if (kind != REQUEST_FLUSH) {
        request->offset = offset_of(churn, range.first);
        request->length =
            offset_of(churn, range.first + range.count - 1) + SECTOR_BYTES - request->offset;
    }
    if (kind == REQUEST_READ || kind == REQUEST_WRITE)
        request->data = allocate_io_buffer(request->length);
    for (uint32_t i = 0; kind == REQUEST_WRITE && i < range.count; i++)
        sector_fill((uint8_t *)request->data + (size_t)i * SECTOR_BYTES,
                    range.tag ? range.tag + i : 0);
    if (request_changes_data(request))
        begin_change(churn, started);
    list_append(&volume->requests, &started->link);
    churn->outstanding++;
    attach(volume);
    stage_submit(volume->sectors, request);
}

static void finish_call(struct pool_call *call)
{
    struct churned_volume *volume = CONTAINER_OF(call, struct churned_volume, call);
    volume->churn->outstanding--;
    volume->source = NULL;
    if (volume->churn->frozen)
        return;
    if (call->result < 0)
        churn_fail(volume->churn, "a call on %s failed: %s", volume->name, call->error.message);
    volume->state = volume->state == VOLUME_APPEARING ? VOLUME_PRESENT : VOLUME_ABSENT;
}

static struct churned_volume *pick_volume(struct churn *churn)
{
    return &churn->volumes[random_below(&churn->random, CHURN_VOLUMES)];
}

static void start_appearing(struct churn *churn, struct churned_volume *volume)
{
    struct churned_volume *source = pick_volume(churn);
    volume->state = VOLUME_APPEARING;
    volume->call.done = finish_call;
    churn->outstanding++;
    if (source->state == VOLUME_PRESENT) {
        volume->source = source;
        model_clone(&volume->model, &source->model);
        pool_clone_volume(churn->rig->pool, source->name, volume->name, false, &volume->call);
    } else {
        struct volume_spec spec = {volume->name, volume_bytes(churn),
                                   random_chance(&churn->random, 85)};
        model_clear(&volume->model);
        pool_create_volume(churn->rig->pool, &spec, &volume->call);
    }
}

static bool may_vanish(const struct churn *churn, const struct churned_volume *volume)
{
    for (size_t i = 0; i < CHURN_VOLUMES; i++)
        if (churn->volumes[i].source == volume)
            return false;
    return list_is_empty(&volume->requests);
}

static void finish_chore(struct pool_call *call)
{
    struct churn *churn = CONTAINER_OF(call, struct churn, chores.scrub.call);
    churn->chores.is_busy = false;
    churn->chores.done += call->result == 0;
    /* The mover gives up at a failed write, and a simulation may fail a few. */
    if (call->result < 0 && call->result != -ENOSPC && call->result != -ENOENT &&
        call->result != -EBUSY && !strstr(call->error.message, "cannot write to"))
        churn_fail(churn, "a chore failed: %s", call->error.message);
}

static void refuse_loss(struct pool_scrub *scrub, const struct lost_range *range)
{
    churn_fail(CONTAINER_OF(scrub, struct churn, chores.scrub), "a scrub cannot read %s",
               range->volume);
}

static void start_chore(struct churn *churn, const struct churned_volume *volume)
{
    struct pool_rig *rig = churn->rig;
    struct pool_scrub *scrub = &churn->chores.scrub;
    *scrub = (struct pool_scrub){.call.done = finish_chore, .found = refuse_loss};
    churn->chores.is_busy = true;
    uint64_t roll = random_below(&churn->random, 10);
    if (roll == 0) {
        pool_scrub(rig->pool, scrub);
    } else if (roll == 1 && rig->plan.seed % 2 == 0) { /* the others must be able to fill */
        rig->disk.device->stage.size += 5 * MIB;
        sim_medium_resize(rig->disk.medium, rig->disk.device->stage.size);
        pool_grow(rig->pool, &scrub->call);
    } else if ((roll == 2 || roll == 3) && !churn->asks_for_no_moves) {
        pool_defrag(rig->pool, &scrub->call);
    } else if (roll == 4 && !churn->asks_for_no_moves) {
        uint64_t bytes = pool_rig_status(rig).device_bytes;
        pool_shrink(rig->pool, bytes - random_below(&churn->random, bytes / 2), &scrub->call);
    } else if (roll == 5 && pool_rig_status(rig).device_bytes + 5 * MIB < rig->plan.disk_bytes) {
        pool_grow(rig->pool, &scrub->call);
    } else {
        struct volume_status status;
        volume_get_status(pool_find_volume(rig->pool, volume->name), &status);
        pool_resize_volume(rig->pool, volume->name, min_u64(status.size_bytes * 4, 1024 * TIB),
                           &scrub->call);
    }
}

static void act(struct churn *churn)
{
    struct churned_volume *volume = pick_volume(churn);
    if (volume->state == VOLUME_ABSENT) {
        start_appearing(churn, volume);
    } else if (volume->state != VOLUME_PRESENT || churn->outstanding >= churn->depth) {
        loop_turn(churn->rig->loop);
    } else if (random_below(&churn->random, 150) == 0 && may_vanish(churn, volume)) {
        detach(volume);
        volume->state = VOLUME_VANISHING;
        volume->call.done = finish_call;
        churn->outstanding++;
        pool_delete_volume(churn->rig->pool, volume->name, &volume->call);
    } else if (random_below(&churn->random, 200) == 0 && !churn->chores.is_busy) {
        start_chore(churn, volume);
    } else if (random_below(&churn->random, 200) == 0) {
        run_loop_for(churn->rig->loop, random_below(&churn->random, 8 * SECOND));
    } else {
        start_request(churn, volume);
    }
}

void churn_run(struct churn *churn)
{
    while (!churn->frozen)
        act(churn);
    while (churn->outstanding > 0 || churn->chores.is_busy)
        loop_turn(churn->rig->loop);
    for (size_t i = 0; i < CHURN_VOLUMES; i++)
        detach(&churn->volumes[i]);
}

static void verify_volume(struct churned_volume *volume, enum guarantee guarantee)
{
    AUTO_FREE uint8_t *data = allocate_io_buffer((size_t)WINDOW_SECTORS * SECTOR_BYTES);
    attach(volume);
    for (uint32_t first = 0; first < MODEL_SECTORS; first += WINDOW_SECTORS) {
        int result = stage_run(volume->blocks, REQUEST_READ, offset_of(volume->churn, first),
                               (uint64_t)WINDOW_SECTORS * SECTOR_BYTES, data);
        if (result < 0)
            churn_fail(volume->churn, "%s cannot be read: %s", volume->name, strerror(-result));
        for (uint32_t i = 0; i < WINDOW_SECTORS; i++)
            model_settle(
                &volume->model, first + i,
                checked_tag(volume, guarantee, first + i, data + (size_t)i * SECTOR_BYTES));
    }
    model_forget_changes(&volume->model);
    detach(volume);
}

void churn_verify(struct churn *churn, enum guarantee guarantee)
{
    for (size_t i = 0; i < CHURN_VOLUMES; i++) {
        struct churned_volume *volume = &churn->volumes[i];
        bool exists = pool_find_volume(churn->rig->pool, volume->name);
        if (volume->state == (exists ? VOLUME_ABSENT : VOLUME_PRESENT))
            churn_fail(churn, "%s %s", volume->name, exists ? "is back" : "is gone");
        volume->state = exists ? VOLUME_PRESENT : VOLUME_ABSENT;
        if (exists)
            verify_volume(volume, guarantee);
    }
}
