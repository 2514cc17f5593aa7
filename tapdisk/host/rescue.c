#include "tapdisk/host/rescue.h"

#include "common/memory.h"
#include "common/run_dir.h"
#include "common/text_file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define BOOT_ID_PATH "/proc/sys/kernel/random/boot_id"

/* A multiple of every page size. */
#define HEADER_BYTES (64 * KIB)

/* On a disk, a power cut leaves any mixture of old and new pages, so other boots' files are void.
 */
struct header {
    char boot_id[40];
    uint64_t bytes;
};

static int read_boot_id(struct header *header, struct error *error)
{
    AUTO_FREE char *id = read_first_line(BOOT_ID_PATH);
    snprintf(header->boot_id, sizeof(header->boot_id), "%s", id);
    return *id ? 0 : FAIL(error, -EIO, "cannot read " BOOT_ID_PATH "; mount /proc");
}

static bool is_from_this_boot(int fd, const struct header *wanted, struct header *found)
{
    struct stat status;
    return pread(fd, found, sizeof(*found), 0) == sizeof(*found) && fstat(fd, &status) == 0 &&
           memcmp(found->boot_id, wanted->boot_id, sizeof(found->boot_id)) == 0 &&
           (uint64_t)status.st_size == HEADER_BYTES + found->bytes;
}

/* The space is reserved now, since a store to a page that cannot be had would be a SIGBUS. */
static int start_afresh(const struct rescue *rescue, const struct header *header,
                        struct error *error)
{
    uint64_t size = HEADER_BYTES + header->bytes;
    int cause = ftruncate(rescue->fd, 0) < 0 ? errno : posix_fallocate(rescue->fd, 0, (off_t)size);
    if (cause == 0 && pwrite(rescue->fd, header, sizeof(*header), 0) != sizeof(*header))
        cause = EIO;
    if (cause == 0)
        return 0;
    unlink(rescue->path);
    return FAIL(error, -cause, "cannot reserve %ju MiB in %s: %s; make room there",
                (uintmax_t)divide_up(size, MIB), rescue->path, strerror(cause));
}

static int map_file(struct rescue *rescue, size_t bytes, struct error *error)
{
    if (flock(rescue->fd, LOCK_EX | LOCK_NB) < 0)
        return FAIL(error, -EBUSY, "another pool of that name is open in %s; rename one of them",
                    run_dir());
    struct header wanted = {.bytes = bytes};
    struct header found;
    int result = read_boot_id(&wanted, error);
    if (result < 0)
        return result;
    rescue->is_fresh = !is_from_this_boot(rescue->fd, &wanted, &found);
    rescue->bytes = rescue->is_fresh ? bytes : found.bytes;
    result = rescue->is_fresh ? start_afresh(rescue, &wanted, error) : 0;
    if (result < 0)
        return result;
    rescue->memory =
        mmap(NULL, rescue->bytes, PROT_READ | PROT_WRITE, MAP_SHARED, rescue->fd, HEADER_BYTES);
    if (rescue->memory == MAP_FAILED)
        return FAIL(error, -ENOMEM, "cannot map %s: %s", rescue->path, strerror(errno));
    return 0;
}

int rescue_open(struct rescue *rescue, const char *pool, size_t bytes, struct error *error)
{
    int result = run_dir_prepare(error);
    if (result < 0)
        return result;
    rescue->path = format_string("%s/%s.rescue", run_dir(), pool);
    rescue->fd = open(rescue->path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, S_IRUSR | S_IWUSR);
    if (rescue->fd < 0)
        result = FAIL(error, -EIO, "cannot open %s: %s", rescue->path, strerror(errno));
    else if ((result = map_file(rescue, bytes, error)) < 0)
        close(rescue->fd);
    if (result < 0)
        free(rescue->path);
    return result;
}

void rescue_close(struct rescue *rescue, bool is_needed)
{
    if (!is_needed)
        unlink(rescue->path);
    munmap(rescue->memory, rescue->bytes);
    close(rescue->fd);
    free(rescue->path);
}
