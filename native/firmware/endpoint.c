#include "firmware/endpoint.h"

#include <fcntl.h>
#include <linux/userfaultfd.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <sys/uio.h>
#include <unistd.h>

#ifndef UFFDIO_COPY_MODE_WP /* headers before Linux 5.7 */
#define UFFDIO_COPY_MODE_WP 2
#endif

#define COMPARE_PAGES 16

int open_proc(int pid, const char *name, int flags)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/%s", pid, name);
    return open(path, flags | O_CLOEXEC);
}

void run_in_parallel(void *(*work)(void *), void *pass, uint64_t pages)
{
    pthread_t threads[COPY_THREADS - 1];
    unsigned started = 0;
    while (started < MIN(pages / (2 * BATCH_SLOTS), COPY_THREADS - 1) &&
           !start_thread(&threads[started], work, pass))
        started++;
    work(pass);
    while (started)
        pthread_join(threads[--started], NULL);
}

/* How many pages from `first` on follow each other, both in the endpoint and in memory. */
static uint32_t run_length(const struct scatter *pages, uint32_t first)
{
    uint32_t end = first + 1;
    while (end < pages->count && pages->addresses[end] == pages->addresses[end - 1] + PAGE_BYTES &&
           pages->memory[end] == pages->memory[end - 1] + PAGE_BYTES)
        end++;
    return end - first;
}

/* Moves pages `*done` to `end` in one call. */
static int move_directly(int pid, bool writing, const struct scatter *pages, uint32_t end, uint32_t *done)
{
    struct iovec local[BATCH_SLOTS], remote[BATCH_SLOTS];
    unsigned runs = 0;
    for (uint32_t i = *done, length; i < end; i += length, runs++) {
        length = MIN(run_length(pages, i), end - i);
        local[runs] = (struct iovec){pages->memory[i], length * PAGE_BYTES};
        remote[runs] = (struct iovec){(void *)pages->addresses[i], length * PAGE_BYTES};
    }
    ssize_t moved = (writing ? process_vm_writev : process_vm_readv)(pid, local, runs, remote, runs, 0);
    if (moved < 0)
        return errno;
    *done += moved / PAGE_BYTES;
    return *done == end ? 0 : EFAULT;
}

/* Moves a run through /proc/PID/mem, which ignores the pages' protection. */
static int move_by_force(int pid, bool writing, const struct scatter *pages, uint32_t end, uint32_t *done)
{
    int fd = open_proc(pid, "mem", writing ? O_WRONLY : O_RDONLY);
    if (fd < 0)
        return errno;
    size_t length = MIN(run_length(pages, *done), end - *done) * PAGE_BYTES;
    ssize_t moved = writing ? pwrite(fd, pages->memory[*done], length, pages->addresses[*done])
                            : pread(fd, pages->memory[*done], length, pages->addresses[*done]);
    int error = moved >= (ssize_t)PAGE_BYTES ? 0 : moved < 0 && errno != EIO ? errno : EFAULT;
    close(fd);
    *done += error ? 0 : moved / PAGE_BYTES;
    return error;
}

static int move(int pid, bool writing, bool force, const struct scatter *pages, uint32_t end, uint32_t *done)
{
    int error = 0;
    while (!error && *done < end)
        if ((error = move_directly(pid, writing, pages, end, done)) && error != ESRCH && force)
            error = move_by_force(pid, writing, pages, end, done);
    return error;
}

/* Reads whole pages, of which the file's last is padded with zeros. Adds their number to `*done`. */
static int read_file(int fd, char *memory, uint32_t count, uint64_t offset, uint32_t *done)
{
    size_t have = 0, length = count * PAGE_BYTES;
    for (ssize_t got = 1; got && have < length; have += MAX(got, 0)) {
        if ((got = pread(fd, memory + have, length - have, offset + have)) < 0 && errno != EINTR) {
            *done += have / PAGE_BYTES;
            return errno;
        }
    }
    memset(memory + have, 0, -have % PAGE_BYTES);
    *done += howmany(have, PAGE_BYTES);
    return have + PAGE_BYTES > length ? 0 : ENODATA;
}

int endpoint_read(const struct endpoint *source, const struct scatter *pages, uint32_t *done)
{
    if (source->pid)
        return move(source->pid, false, source->force, pages, pages->count, done);
    int error = 0;
    while (!error && *done < pages->count)
        error = read_file(source->fd, pages->memory[*done], run_length(pages, *done), pages->addresses[*done],
                          done);
    return error;
}

static int write_file(int fd, const struct scatter *pages, uint64_t end, uint32_t *done)
{
    uint32_t count = run_length(pages, *done);
    uint64_t offset = pages->addresses[*done], length = MIN(count * PAGE_BYTES, end - offset);
    for (uint64_t have = 0; have < length;) {
        ssize_t put = pwrite(fd, pages->memory[*done] + have, length - have, offset + have);
        if (put == 0 || (put < 0 && errno != EINTR))
            return put ? errno : ENOSPC;
        have += MAX(put, 0);
    }
    *done += count;
    return 0;
}

static int compare_file(int fd, const struct scatter *pages, uint32_t *done)
{
    char found[COMPARE_PAGES * PAGE_BYTES];
    uint32_t first = *done, count = MIN(run_length(pages, first), COMPARE_PAGES);
    int error = read_file(fd, found, count, pages->addresses[first], done);
    if (error)
        return error == ENODATA ? EILSEQ : error;
    return memcmp(found, pages->memory[first], count * PAGE_BYTES) ? EILSEQ : 0;
}

/* UFFDIO_COPY makes new pages without zeroing them first. */
static int place(const struct endpoint *sink, const struct scatter *pages, uint32_t *done)
{
    /* It refuses a run that crosses the end of a region, so look for that end by halving. */
    for (uint32_t count = run_length(pages, *done); count; count /= 2) {
        struct uffdio_copy copy = {.dst = pages->addresses[*done],
                                   .src = (uintptr_t)pages->memory[*done],
                                   .len = count * PAGE_BYTES,
                                   .mode = sink->protect ? UFFDIO_COPY_MODE_WP : 0};
        if (ioctl(sink->fd, UFFDIO_COPY, &copy) == 0 || copy.copy > 0) {
            *done += copy.copy / PAGE_BYTES;
            return 0;
        }
        if (errno != ENOENT && errno != EINVAL && errno != EEXIST)
            return errno;
    }
    /* The page is there already, or its region is not registered. */
    return move(sink->pid, true, true, pages, *done + 1, done);
}

int endpoint_write(const struct endpoint *sink, const struct scatter *pages, uint64_t end, uint32_t *done)
{
    if (sink->pid && sink->fd < 0)
        return move(sink->pid, true, true, pages, pages->count, done);
    int error = 0;
    while (!error && *done < pages->count)
        error = sink->pid       ? place(sink, pages, done)
                : sink->compare ? compare_file(sink->fd, pages, done)
                                : write_file(sink->fd, pages, end, done);
    return error;
}
