#include "tapdisk/device/local_file.h"

#include "common/memory.h"
#include "tapdisk/device/topology.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/loop.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

/* udev locks a disk for a moment after each close, and the programs that it runs may claim it. */
#define BUSY_PATIENCE (3 * SECOND)
#define BUSY_PAUSE (20 * MILLISECOND)

static bool pause_within(uint64_t *patience)
{
    if (*patience < BUSY_PAUSE)
        return false;
    *patience -= BUSY_PAUSE;
    usleep(BUSY_PAUSE / MICROSECOND);
    return true;
}

static int cannot_open(const char *path, int cause, struct error *error)
{
    if (cause == EBUSY)
        return FAIL(error, -EBUSY, "%s is in use: it is mounted, or another tapdisk has it", path);
    if (cause == ENOENT)
        return FAIL(error, -ENOENT, "%s does not exist; check the path", path);
    return FAIL(error, -cause, "cannot open %s: %s", path, strerror(cause));
}

static int identify(const char *path, const struct stat *status, struct device_key *identity,
                    struct error *error)
{
    if (S_ISBLK(status->st_mode))
        snprintf(identity->text, sizeof(identity->text), "device %jx", (uintmax_t)status->st_rdev);
    else if (S_ISREG(status->st_mode))
        snprintf(identity->text, sizeof(identity->text), "file %jx %jx", (uintmax_t)status->st_dev,
                 (uintmax_t)status->st_ino);
    else
        return FAIL(error, -ENOTBLK, "%s is neither a file nor a block device", path);
    return 0;
}

int file_identify(const char *path, struct device_key *identity, struct error *error)
{
    struct stat status;
    if (stat(path, &status) < 0)
        return cannot_open(path, errno, error);
    return identify(path, &status, identity, error);
}

static uint32_t direct_alignment(int fd)
{
    struct statx status;
    if (statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) < 0 ||
        !(status.stx_mask & STATX_DIOALIGN))
        return BLOCK_BYTES; /* before Linux 6.1, and on some file systems */
    return status.stx_dio_mem_align <= IO_ALIGNMENT ? status.stx_dio_offset_align : 0;
}

static int measure(struct local_file *file, const struct stat *status, bool read_only)
{
    if (file->is_block_device) {
        int sector_bytes;
        int write_protected;
        if (ioctl(file->fd, BLKGETSIZE64, &file->size) < 0 ||
            ioctl(file->fd, BLKSSZGET, &sector_bytes) < 0 ||
            ioctl(file->fd, BLKROGET, &write_protected) < 0)
            return -errno;
        file->alignment = (uint32_t)sector_bytes;
        return write_protected && !read_only ? -EROFS : 0;
    }
    struct statfs file_system;
    if (fstatfs(file->fd, &file_system) < 0)
        return -errno;
    file->size = (uint64_t)status->st_size;
    file->is_in_memory = file_system.f_type == TMPFS_MAGIC || file_system.f_type == RAMFS_MAGIC;
    file->alignment = file->is_in_memory ? 0 : direct_alignment(file->fd);
    return 0;
}

/*
 * A sparse file that a pool has filled has about as many blocks, counting those of the file
 * system's own. But a pool ends with its last whole segment, so the end of such a file is still a
 * hole.
 */
static bool is_preallocated(int fd, const struct stat *status)
{
    if (status->st_size == 0 || status->st_blocks * SECTOR_BYTES < status->st_size)
        return false;
    struct fiemap end = {.fm_start = (uint64_t)status->st_size - 1, .fm_length = 1};
    return ioctl(fd, FS_IOC_FIEMAP, &end) < 0 || end.fm_mapped_extents > 0;
}

/* O_DIRECT could not reach the end of a file that stops in the middle of a sector. */
static int choose_caching(struct local_file *file)
{
    file->is_direct = file->alignment != 0 && file->size % file->alignment == 0 &&
                      fcntl(file->fd, F_SETFL, O_DIRECT) == 0;
    if (file->is_direct)
        return 0;
    file->alignment = 1;
    return fcntl(file->fd, F_SETFL, 0) < 0 ? -errno : 0;
}

/* The descriptor stays open between tries: closing it would bring udev back. */
static int lock(int fd, const char *path, bool is_shared, struct error *error)
{
    uint64_t patience = BUSY_PATIENCE;
    while (flock(fd, (is_shared ? LOCK_SH : LOCK_EX) | LOCK_NB) < 0) {
        if (errno != EWOULDBLOCK)
            return FAIL(error, -ENOLCK, "cannot lock %s: %s", path, strerror(errno));
        if (!pause_within(&patience))
            return FAIL(error, -EBUSY,
                        "%s is in use by another tapdisk or program; stop that first", path);
    }
    return 0;
}

/*
 * A loop device is another name for its file. Parts of one file may have different writers, so
 * theirs share the lock. A file that has been deleted or replaced has no other name to guard.
 */
static int lock_loop_file(const char *path, dev_t number, bool read_only, struct local_file *file,
                          struct error *error)
{
    bool is_whole;
    AUTO_FREE char *backing = find_loop_file(number, &is_whole);
    struct loop_info64 loop;
    struct stat status;
    if (!backing || ioctl(file->fd, LOOP_GET_STATUS64, &loop) < 0 || stat(backing, &status) < 0 ||
        status.st_dev != loop.lo_device || status.st_ino != loop.lo_inode)
        return 0;
    bool is_shared = read_only || !is_whole;
    /* NFS grants an exclusive lock only to a writer. */
    file->backing_fd = open(backing, (is_shared ? O_RDONLY : O_RDWR) | O_CLOEXEC);
    if (file->backing_fd < 0)
        return 0; /* then this user cannot open it by that name either */
    int result = lock(file->backing_fd, backing, is_shared, error);
    if (result < 0)
        error_prefix(error, "%s is a loop device", path);
    return result;
}

static int examine(const char *path, bool read_only, struct local_file *file,
                   struct device_facts *facts, struct error *error)
{
    struct stat status;
    if (fstat(file->fd, &status) < 0)
        return cannot_open(path, errno, error);
    int result = identify(path, &status, &facts->identity, error);
    file->is_block_device = S_ISBLK(status.st_mode);
    if (result == 0)
        result = lock(file->fd, path, read_only, error);
    if (result == 0 && file->is_block_device)
        result = lock_loop_file(path, status.st_rdev, read_only, file, error);
    if (result < 0)
        return result;
    file->is_stacked = file->is_block_device && is_stacked_device(status.st_rdev);
    facts->is_preallocated = !file->is_block_device && is_preallocated(file->fd, &status);
    find_physical_disk(&status, &facts->physical);
    result = measure(file, &status, read_only);
    if (result == 0)
        result = choose_caching(file);
    return result < 0 ? cannot_open(path, -result, error) : 0;
}

int local_file_open(const char *path, bool read_only, struct local_file *file,
                    struct device_facts *facts, struct error *error)
{
    /* Merely opening a tape, a terminal or a FIFO can have effects. */
    int result = file_identify(path, &facts->identity, error);
    if (result < 0)
        return result;

    /* Without O_CREAT, O_EXCL claims a block device against mounts and is ignored for a file. */
    int mode = read_only ? O_RDONLY : O_RDWR | O_EXCL;
    *file = (struct local_file){.backing_fd = -1};
    uint64_t patience = BUSY_PATIENCE;
    while ((file->fd = open(path, mode | O_CLOEXEC | O_NOCTTY | O_NONBLOCK)) < 0)
        if (errno != EBUSY || !pause_within(&patience))
            return cannot_open(path, errno, error);
    result = examine(path, read_only, file, facts, error);
    if (result < 0)
        local_file_close(file);
    return result;
}

void local_file_close(const struct local_file *file)
{
    if (file->backing_fd >= 0)
        close(file->backing_fd);
    close(file->fd);
}

static int transfer(int fd, const struct device_io *io)
{
    for (uint64_t moved = 0; moved < io->length;) {
        char *data = (char *)io->data + moved;
        off_t offset = (off_t)(io->offset + moved);
        ssize_t count = io->kind == REQUEST_READ ? pread(fd, data, io->length - moved, offset)
                                                 : pwrite(fd, data, io->length - moved, offset);
        if (count == 0)
            return -ENODATA; /* someone has cut the file short */
        if (count < 0 && errno != EINTR)
            return errno == EDQUOT ? -ENOSPC : -errno;
        moved += count > 0 ? (uint64_t)count : 0;
    }
    return 0;
}

static int clear(const struct local_file *file, const struct device_io *io)
{
    int result;
    if (file->is_block_device) {
        uint64_t range[] = {io->offset, io->length};
        result = ioctl(file->fd, io->kind == REQUEST_DISCARD ? BLKDISCARD : BLKZEROOUT, range);
    } else {
        int mode = io->flags & REQUEST_KEEP_ALLOCATED ? FALLOC_FL_ZERO_RANGE : FALLOC_FL_PUNCH_HOLE;
        result =
            fallocate(file->fd, mode | FALLOC_FL_KEEP_SIZE, (off_t)io->offset, (off_t)io->length);
    }
    return result < 0 ? -errno : 0;
}

/* Calling data a hole would lose it in a copy, so every doubt is answered with "data". */
static void map_holes(const struct local_file *file, const struct device_io *io)
{
    off_t end = (off_t)(io->offset + io->length);
    for (off_t at = (off_t)io->offset, next; at < end; at = next) {
        next = file->is_block_device ? at : lseek(file->fd, at, SEEK_DATA);
        if (next < 0 && errno == ENXIO)
            next = end;
        bool is_hole = next > at;
        if (!is_hole)
            next = file->is_block_device ? end : lseek(file->fd, at, SEEK_HOLE);
        if (next <= at || next > end)
            next = end;
        if (!extent_list_add(io->data, (uint64_t)(next - at), is_hole))
            return;
    }
}

int local_file_perform(const struct local_file *file, const struct device_io *io)
{
    switch (io->kind) {
    case REQUEST_READ:
    case REQUEST_WRITE:
        return transfer(file->fd, io);
    case REQUEST_FLUSH:
        return fdatasync(file->fd) < 0 ? -errno : 0;
    case REQUEST_DISCARD:
    case REQUEST_ZERO:
        return clear(file, io);
    case REQUEST_STATUS:
        map_holes(file, io);
        break;
    }
    return 0;
}
