#include "device/backend.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include "arch.h"

#define DAX_MAPPING (MAP_SHARED_VALIDATE | MAP_SYNC)

void backend_open(struct backend *backend, int fd, int direct_fd, bool mapped)
{
    *backend = (struct backend){.fd = fd,
                                .direct_fd = direct_fd,
                                .mapped = mapped,
                                .direct_refused = direct_fd < 0,
                                .needs_sync = true};
    void *probe = mapped ? mmap(NULL, ARCH_PAGE_SIZE, PROT_READ, DAX_MAPPING, fd, 0) : MAP_FAILED;
    if (probe != MAP_FAILED) {
        munmap(probe, ARCH_PAGE_SIZE);
        backend->dax = true;
        backend->unordered_flush = arch_has_unordered_flush();
    }
}

void backend_close(struct backend *backend)
{
    close(backend->fd);
    if (backend->direct_fd >= 0)
        close(backend->direct_fd);
}

/* Left in the page cache, gigabytes would make the barrier look like a stall. */
static int write_back(int fd, const struct command *command)
{
    unsigned flags = SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER;
    if (sync_file_range(fd, command->offset, command->length, flags) == 0)
        return 0;
    return errno == ENOSYS || errno == EINVAL || errno == EPERM || errno == EOPNOTSUPP ? 0 : errno;
}

static int transfer(int fd, const struct command *command, char *memory)
{
    for (uint64_t done = 0; done < command->length;) {
        uint64_t left = command->length - done, offset = command->offset + done;
        ssize_t moved = command->operation == OP_READ ? pread(fd, memory + done, left, offset)
                                                      : pwrite(fd, memory + done, left, offset);
        if (moved == 0)
            return command->operation == OP_READ ? ENODATA : ENOSPC;
        if (moved < 0 && errno != EINTR)
            return errno;
        done += moved > 0 ? moved : 0;
    }
    return 0;
}

static int copy_by_call(struct backend *backend, const struct command *command, char *memory)
{
    bool aligned = (command->offset | command->length | command->at) % ARCH_PAGE_SIZE == 0;
    if (aligned && !backend->direct_refused) {
        int error = transfer(backend->direct_fd, command, memory);
        if (error != EINVAL)
            return error;
        backend->direct_refused = true;
    }
    int error = transfer(backend->fd, command, memory);
    return error || command->operation == OP_READ ? error : write_back(backend->fd, command);
}

/* Each command maps only its own window, so the store never counts as this process's memory. */
static int copy_by_mapping(struct backend *backend, const struct command *command, char *memory)
{
    bool reading = command->operation == OP_READ;
    off_t size = lseek(backend->fd, 0, SEEK_END);
    if (size < 0)
        return errno;
    if (command->offset + command->length > (uint64_t)size)
        return reading ? ENODATA : ENOSPC;
    size_t lead = command->offset % ARCH_PAGE_SIZE, span = lead + command->length;
    char *window =
        mmap(NULL, span, reading ? PROT_READ : PROT_READ | PROT_WRITE,
             backend->dax ? DAX_MAPPING : MAP_SHARED | MAP_POPULATE, backend->fd, command->offset - lead);
    if (window == MAP_FAILED)
        return errno;
    /* The kernel does the copy: where memcpy would die of SIGBUS, it returns an error. */
    struct iovec device = {window + lead, command->length}, staged = {memory, command->length};
    ssize_t moved = (reading ? process_vm_writev : process_vm_readv)(getpid(), &device, 1, &staged, 1, 0);
    int error = moved == (ssize_t)command->length ? 0 : moved < 0 && errno != EFAULT ? errno : EIO;
    if (!error && !reading && backend->dax)
        arch_flush_cache(window + lead, command->length, backend->unordered_flush);
    munmap(window, span);
    return error || reading || backend->dax ? error : write_back(backend->fd, command);
}

static int flush(struct backend *backend)
{
    if (backend->dax && !backend->needs_sync)
        return 0;
    /* This covers what was written through mappings too, as msync would. */
    if (fdatasync(backend->fd))
        return errno;
    backend->needs_sync = false;
    return 0;
}

uint64_t backend_room(const struct backend *backend)
{
    struct statvfs disk;
    return fstatvfs(backend->fd, &disk) || !disk.f_blocks ? UINT64_MAX
                                                          : (uint64_t)disk.f_bavail * disk.f_frsize;
}

static int resize(struct backend *backend, off_t size)
{
    struct stat status;
    backend->needs_sync = true;
    if (fstat(backend->fd, &status))
        return errno;
    if (size <= status.st_size)
        return ftruncate(backend->fd, size) ? errno : 0;
    /* A fallocate that fails fills the disk first, and the job may be writing to that disk. */
    uint64_t more = size - status.st_size;
    if (backend_room(backend) < more)
        return ENOSPC;
    if (fallocate(backend->fd, 0, status.st_size, more) == 0)
        return 0;
    int error = errno;
    if (error == EOPNOTSUPP)
        return ftruncate(backend->fd, size) ? errno : 0;
    return ftruncate(backend->fd, status.st_size) ? errno : error;
}

static int allocate(struct backend *backend, int mode, const struct command *command)
{
    backend->needs_sync = true;
    int failed = fallocate(backend->fd, mode | FALLOC_FL_KEEP_SIZE, command->offset, command->length);
    return failed && errno != EOPNOTSUPP ? errno : 0;
}

int backend_run(struct backend *backend, const struct command *command, char *memory)
{
    if (command->operation == OP_FLUSH)
        return flush(backend);
    if (command->operation == OP_RESIZE)
        return command->length ? allocate(backend, 0, command) : resize(backend, command->offset);
    if (command->operation == OP_PUNCH)
        return allocate(backend, FALLOC_FL_PUNCH_HOLE, command);
    return (backend->mapped ? copy_by_mapping : copy_by_call)(backend, command, memory);
}
