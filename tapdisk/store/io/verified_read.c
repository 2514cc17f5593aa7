#include "tapdisk/store/io/verified_read.h"

#include <errno.h>

/* Each read of a bad sector can stall a disk for seconds. */
#define ATTEMPTS 3

void *verified_read_data(const struct verified_read *read)
{
    return (uint8_t *)read->data + (size_t)read->next * BLOCK_BYTES;
}

bool block_is_page_of(const struct backing *backing, const struct metadata_block *block,
                      uint64_t address)
{
    return block_is_sound(&backing->superblock.secret, block, KIND_PAGE) &&
           block->header.place == address;
}

static bool is_sound(const struct verified_read *read)
{
    const struct checksum_secret *secret = &read->backing->superblock.secret;
    const struct metadata_block *block = verified_read_data(read);
    if (read->kind == READ_DATA)
        return checksum_keyed(secret, block, BLOCK_BYTES) == read->checksums[read->next];
    return block_is_page_of(read->backing, block, read->address + read->next);
}

static void submit(struct verified_read *read, uint32_t count,
                   void (*done)(struct request *request))
{
    struct backing *backing = read->backing;
    read->request = block_request(REQUEST_READ, read->address + read->next, count,
                                  verified_read_data(read), done);
    read->request.guest = read->guest;
    stage_submit(read->kind == READ_DATA ? backing->scheduled : backing->device.stage,
                 &read->request);
}

static void finish_block(struct request *request);

static void read_block(struct timer *timer)
{
    submit(CONTAINER_OF(timer, struct verified_read, pause), 1, finish_block);
}

static void try_again(struct verified_read *read, int failure)
{
    struct backing *backing = read->backing;
    bool is_patient = read->kind == READ_PAGE_PATIENTLY && !backing_has_failed(backing);
    backing->checksum_errors += failure == -EBADMSG && read->attempts == 0;
    if (++read->attempts >= (is_patient ? PATIENT_ATTEMPTS : ATTEMPTS)) {
        read->done(read, failure);
        return;
    }
    /* A check may meet thousands of damaged pages, and waiting would not mend them. */
    bool pauses = is_patient && (failure == -EIO || backing->purpose == PURPOSE_SERVE);
    read->pause.fire = read_block;
    timer_start(backing->loop, &read->pause, pauses ? backing_pause_after(read->attempts) : 0);
}

static void verify_rest(struct verified_read *read)
{
    read->attempts = 0;
    while (read->next < read->count && read->first_result == 0 && is_sound(read))
        read->next++;
    if (read->next == read->count)
        read->done(read, 0);
    else
        try_again(read, read->first_result < 0 ? -EIO : -EBADMSG);
}

void verified_read_skip(struct verified_read *read)
{
    read->next++;
    verify_rest(read);
}

static void finish_block(struct request *request)
{
    struct verified_read *read = CONTAINER_OF(request, struct verified_read, request);
    if (request->result == 0 && is_sound(read))
        verified_read_skip(read);
    else
        try_again(read, request->result < 0 ? -EIO : -EBADMSG);
}

void verified_read_adopt(struct verified_read *read, int result)
{
    read->first_result = result;
    verify_rest(read);
}

static void finish_run(struct request *request)
{
    verified_read_adopt(CONTAINER_OF(request, struct verified_read, request), request->result);
}

void verified_read_start(struct verified_read *read)
{
    submit(read, read->count, finish_run);
}
