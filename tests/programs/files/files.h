/* What the programs here share. */
#pragma once

#include <sys/stat.h>

#include "probe.h"

#define READ_WRITE (PROT_READ | PROT_WRITE)

/* Open to read and write, at its end. */
static inline int make_file(const char *path, const char *text)
{
    int fd = open(path, O_RDWR | O_CREAT | O_EXCL, 0644);
    CHECK(fd >= 0 && write(fd, text, strlen(text)) == (ssize_t)strlen(text));
    return fd;
}

static inline bool holds(int fd, off_t offset, const char *text)
{
    char found[256];
    ssize_t length = strlen(text);
    return pread(fd, found, length, offset) == length && !memcmp(found, text, length);
}

static inline struct stat status_of(int fd)
{
    struct stat status;
    CHECK(!fstat(fd, &status));
    return status;
}

static inline char *map(size_t size, int prot, int flags, int fd)
{
    char *start = mmap(NULL, size, prot, flags, fd, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

static inline bool link_ends_with(int fd, const char *end)
{
    char path[64], link[PATH_MAX];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    ssize_t length = readlink(path, link, sizeof link), wanted = strlen(end);
    return length >= wanted && !memcmp(link + length - wanted, end, wanted);
}
