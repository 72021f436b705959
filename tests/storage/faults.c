/* Preloaded between wpp and the C library, this makes calls on one file fail or stall, and records them.
 * faults.py drives it through the control file that $WPP_FAULTS names. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

enum { READ = 1, WRITE, FLUSH, RESIZE };

static struct control {
    _Atomic int64_t call, error, skip, count, stalling, hits;
    char target[2048], journal[2000];
} *control;

/* A job inherits the shim, and must not get the control file into its memory. So only a process that
 * opens a device attaches, when that maps its staging buffers. */
static void attach(void *caller)
{
    Dl_info found;
    if (control || !dladdr(caller, &found) || !strstr(found.dli_fname, "wpp_native/storage"))
        return;
    const char *path = getenv("WPP_FAULTS");
    int fd = path ? open(path, O_RDWR) : -1;
    if (fd >= 0) {
        control = (void *)syscall(SYS_mmap, NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        close(fd);
    }
}

static int is_target(int fd)
{
    struct stat a, b;
    return control && fd >= 0 && !fstat(fd, &a) && !stat(control->target, &b) && a.st_ino == b.st_ino &&
           a.st_dev == b.st_dev;
}

static int fails(int fd, int call)
{
    if (!control || control->call != call || !is_target(fd) || control->skip-- > 0 || control->count-- <= 0)
        return 0;
    int error = control->error;
    control->hits++;
    while (control->stalling)
        usleep(2000);
    errno = error;
    return error;
}

static void record(int fd, int64_t call, int64_t offset, const void *data, int64_t length)
{
    if (!control || !control->journal[0] || !is_target(fd))
        return;
    int64_t head[] = {call, offset, length};
    int journal = open(control->journal, O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    if (writev(journal, (struct iovec[]){{head, sizeof head}, {(void *)data, length}}, 2) < 0)
        abort();
    close(journal);
}

/* The kernel's asynchronous I/O would go past this file. Where it is refused, the same commands come here. */
long syscall(long number, ...)
{
    long words[6];
    va_list rest;
    va_start(rest, number);
    for (int i = 0; i < 6; i++)
        words[i] = va_arg(rest, long);
    va_end(rest);
    if (number == SYS_io_submit && control) {
        errno = EAGAIN;
        return -1;
    }
    static long (*real)(long, ...);
    real = real ?: dlsym(RTLD_NEXT, "syscall");
    return real(number, words[0], words[1], words[2], words[3], words[4], words[5]);
}

ssize_t pread(int fd, void *data, size_t length, off_t offset)
{
    return fails(fd, READ) ? -1 : syscall(SYS_pread64, fd, data, length, offset);
}

/* A write is recorded when it ends and a flush when it begins, since a flush covers no more than that. */
ssize_t pwrite(int fd, const void *data, size_t length, off_t offset)
{
    ssize_t written = fails(fd, WRITE) ? -1 : syscall(SYS_pwrite64, fd, data, length, offset);
    if (written > 0)
        record(fd, WRITE, offset, data, written);
    return written;
}

int fdatasync(int fd)
{
    if (fails(fd, FLUSH))
        return -1;
    record(fd, FLUSH, 0, NULL, 0);
    return syscall(SYS_fdatasync, fd);
}

int fallocate(int fd, int mode, off_t offset, off_t length)
{
    int result = fails(fd, RESIZE) ? -1 : syscall(SYS_fallocate, fd, mode, offset, length);
    if (result == 0 && mode & FALLOC_FL_PUNCH_HOLE && control && control->journal[0]) {
        void *zeros = calloc(1, length);
        record(fd, WRITE, offset, zeros, length);
        free(zeros);
    } else if (result == 0 && !mode) {
        record(fd, RESIZE, offset + length, NULL, 0);
    }
    return result;
}

int ftruncate(int fd, off_t size)
{
    int result = syscall(SYS_ftruncate, fd, size);
    if (result == 0)
        record(fd, RESIZE, size, NULL, 0);
    return result;
}

void *mmap(void *address, size_t length, int protection, int flags, int fd, off_t offset)
{
    attach(__builtin_return_address(0));
    if (fails(fd, protection & PROT_WRITE ? WRITE : READ))
        return MAP_FAILED;
    return (void *)syscall(SYS_mmap, address, length, protection, flags, fd, offset);
}

ssize_t pread64(int, void *, size_t, off64_t) __attribute__((alias("pread")));
ssize_t pwrite64(int, const void *, size_t, off64_t) __attribute__((alias("pwrite")));
int fallocate64(int, int, off64_t, off64_t) __attribute__((alias("fallocate")));
int ftruncate64(int, off64_t) __attribute__((alias("ftruncate"), nothrow, leaf));
void *mmap64(void *, size_t, int, int, int, off64_t) __attribute__((alias("mmap"), nothrow, leaf));
