#include "tests/support/lean_device.h"

#include "common/memory.h"

#include <err.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define HEAD_BYTES 32
#define FILLER_BYTE 1

/* The records of a stretch of filler are never touched, so they take no space. */
#define STRETCH_BLOCKS 128

struct block_record {
    uint8_t head[HEAD_BYTES]; /* its first byte XOR FILLER_BYTE */
    uint32_t slot;            /* in the file, from 1; kept for the next time that it is needed */
    bool in_file;
};

struct lean_medium {
    uint64_t size;
    int file;
    uint32_t slots;
    struct block_record *records;
    bool touched[]; /* by stretch */
};

static int open_temporary(void)
{
    const char *folder = getenv("TMPDIR");
    AUTO_FREE char *path = format_string("%s/tapstack-bench-XXXXXX", folder ? folder : "/var/tmp");
    int file = mkstemp(path);
    if (file < 0 || unlink(path) < 0)
        err(EXIT_FAILURE, "cannot create %s", path);
    return file;
}

void *map_shared_zeroes(size_t size)
{
    void *memory =
        mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED)
        err(EXIT_FAILURE, "cannot map shared memory");
    return memory;
}

struct lean_medium *lean_medium_new(uint64_t size)
{
    uint64_t blocks = size / BLOCK_BYTES;
    struct lean_medium *medium =
        map_shared_zeroes(sizeof(*medium) + divide_up(blocks, STRETCH_BLOCKS));
    medium->size = size;
    medium->file = open_temporary();
    medium->records = map_shared_zeroes(blocks * sizeof(struct block_record));
    return medium;
}

void lean_block_number(void *block, uint64_t number)
{
    uint64_t head[] = {FILLER_BYTE, number};
    memcpy(block, head, sizeof(head));
}

static off_t slot_offset(const struct block_record *record)
{
    return (off_t)(record->slot - 1) * BLOCK_BYTES;
}

static void write_block(struct lean_medium *medium, uint64_t address, const uint8_t *data)
{
    bool *touched = &medium->touched[address / STRETCH_BLOCKS];
    if (!*touched && data[0] == FILLER_BYTE && is_all_zero(data + 1, BLOCK_BYTES - 1))
        return;
    *touched = true;
    struct block_record *record = &medium->records[address];
    record->in_file = !is_all_zero(data + HEAD_BYTES, BLOCK_BYTES - HEAD_BYTES);
    if (!record->in_file) {
        memcpy(record->head, data, HEAD_BYTES);
        record->head[0] ^= FILLER_BYTE;
        return;
    }
    record->slot = record->slot ? record->slot : ++medium->slots;
    if (pwrite(medium->file, data, BLOCK_BYTES, slot_offset(record)) != BLOCK_BYTES)
        err(EXIT_FAILURE, "cannot write a temporary file");
}

static void read_block(const struct lean_medium *medium, uint64_t address, uint8_t *data)
{
    static const struct block_record filler;
    const struct block_record *record =
        medium->touched[address / STRETCH_BLOCKS] ? &medium->records[address] : &filler;
    if (!record->in_file) {
        memcpy(data, record->head, HEAD_BYTES);
        memset(data + HEAD_BYTES, 0, BLOCK_BYTES - HEAD_BYTES);
        data[0] ^= FILLER_BYTE;
    } else if (pread(medium->file, data, BLOCK_BYTES, slot_offset(record)) != BLOCK_BYTES) {
        err(EXIT_FAILURE, "cannot read a temporary file");
    }
}

static void submit(struct stage *stage, struct request *request)
{
    static const uint8_t zeroes[BLOCK_BYTES];
    struct lean_device *device = CONTAINER_OF(stage, struct lean_device, stage);
    uint8_t *data = request->data;
    for (uint64_t done = 0; done < request->length; done += BLOCK_BYTES) {
        uint64_t address = (request->offset + done) / BLOCK_BYTES;
        if (request->kind == REQUEST_READ)
            read_block(device->medium, address, data + done);
        else if (request->kind == REQUEST_WRITE)
            write_block(device->medium, address, data + done);
        else if (request->kind == REQUEST_ZERO)
            write_block(device->medium, address, zeroes);
    }
    if (request->kind == REQUEST_STATUS)
        extent_list_add(request->data, request->length, false);
    if (request->kind == REQUEST_READ || request->kind == REQUEST_WRITE) {
        device->seeks += request->offset != device->position;
        device->position = request->offset + request->length;
    }
    device->written_bytes += request->kind == REQUEST_WRITE ? request->length : 0;
    stage_complete(stage, request, 0);
}

void lean_device_init(struct lean_device *device, struct loop *loop, struct lean_medium *medium)
{
    static const struct stage_ops ops = {.submit = submit};
    *device = (struct lean_device){
        .stage = {.ops = &ops, .loop = loop, .size = medium->size, .alignment = BLOCK_BYTES},
        .medium = medium,
    };
}
