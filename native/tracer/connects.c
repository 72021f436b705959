/*
 * Counts the job's connects by destination. Once a client has closed its socket, nothing else tells whether a
 * connection in a listener's queue came from the job. own_connects.py has the same keys.
 */
#include <netinet/in.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/un.h>

#include "tracer/internal.h"

#define BUCKETS 65521

bool connects_are_counted;

/* Destinations that share a bucket only make a save more careful. */
static uint32_t counts[BUCKETS];

static uint32_t *bucket(char kind, const void *key, size_t size)
{
    uint32_t hash = kind;
    for (size_t i = 0; i < size; i++)
        hash = hash * 16777619 ^ ((const unsigned char *)key)[i];
    return &counts[hash % BUCKETS];
}

void connects_add(char kind, const void *key, int size)
{
    ++*bucket(kind, key, size);
}

int64_t connects_count(char kind, const void *key, int size)
{
    return connects_are_counted ? (int64_t)*bucket(kind, key, size) + *bucket('?', NULL, 0) : -1;
}

/* A connect to the wildcard address goes to the loopback one. */
static bool is_loopback(const unsigned char *ipv4)
{
    return ipv4[0] == 127 || ipv4[0] == 0;
}

static bool is_loopback6(const struct in6_addr *host)
{
    return IN6_IS_ADDR_V4MAPPED(host) ? is_loopback(host->s6_addr + 12) : IN6_IS_ADDR_LOOPBACK(host);
}

static void add_path(pid_t tid, const char *path)
{
    char full[64 + sizeof(struct sockaddr_storage)];
    struct stat file;
    const char *slash = strrchr(path, '/'), *name = slash ? slash + 1 : path;
    /* The name counts as well, since the file may appear just after this look. */
    connects_add('n', name, strlen(name));
    snprintf(full, sizeof full, "/proc/%d/%s/%s", tid, *path == '/' ? "root" : "cwd", path);
    if (!strncmp(path, "/proc/", 6) || !strncmp(path, "/dev/fd/", 8))
        connects_add('?', NULL, 0); /* These lead elsewhere for the job. */
    else if (!stat(full, &file))
        connects_add('i', &(uint32_t){file.st_ino}, sizeof(uint32_t));
}

void note_connect(pid_t tid, uint64_t address, uint32_t size)
{
    union {
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
        struct sockaddr_un local;
        char bytes[sizeof(struct sockaddr_storage) + 1];
    } to;
    const size_t path_offset = offsetof(struct sockaddr_un, sun_path);
    memset(&to, 0, sizeof to);
    if (!size || size >= sizeof to || memory_transfer(tid, address, &to, size, 0) != size) {
        connects_add('?', NULL, 0);
    } else if (to.v4.sin_family == AF_INET) {
        connects_add(is_loopback((unsigned char *)&to.v4.sin_addr) ? 'l' : 'p', &to.v4.sin_port, 2);
    } else if (to.v6.sin6_family == AF_INET6) {
        bool loopback = is_loopback6(&to.v6.sin6_addr) || IN6_IS_ADDR_UNSPECIFIED(&to.v6.sin6_addr);
        connects_add(loopback ? 'l' : 'p', &to.v6.sin6_port, 2);
    } else if (to.local.sun_family == AF_UNIX && to.local.sun_path[0]) {
        add_path(tid, to.bytes + path_offset);
    } else if (to.local.sun_family == AF_UNIX && size > path_offset) {
        connects_add('n', to.local.sun_path, size - path_offset);
    }
}
