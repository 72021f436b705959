/* Ways for a test program to look at itself and its children. */
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include "check.h"

#define PAGE 4096L

static inline char *map_private(size_t size, int prot, int flags)
{
    char *start = mmap(NULL, size, prot, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
    CHECK(start != MAP_FAILED);
    return start;
}

/* Returns the length; a NUL follows. */
static inline size_t slurp(const char *path, char *text, size_t size)
{
    int fd = open(path, O_RDONLY);
    size_t length = 0;
    CHECK(fd >= 0);
    for (ssize_t got; (got = read(fd, text + length, size - 1 - length)) > 0;)
        length += got;
    text[length] = 0;
    close(fd);
    return length;
}

/* Whether smaps shows this flag, such as " dc", for the region that holds the address. */
static inline bool has_flag(const void *address, const char *flag)
{
    char line[512];
    unsigned long start, end;
    bool inside = false, found = false;
    FILE *smaps = fopen("/proc/self/smaps", "r");
    while (fgets(line, sizeof line, smaps)) {
        if (sscanf(line, "%lx-%lx ", &start, &end) == 2)
            inside = start <= (unsigned long)address && (unsigned long)address < end;
        else if (inside && !strncmp(line, "VmFlags:", 8))
            found = strstr(line, flag);
    }
    fclose(smaps);
    return found;
}

static inline double seconds(clockid_t clock)
{
    struct timespec now;
    CHECK(!clock_gettime(clock, &now));
    return now.tv_sec + now.tv_nsec / 1e9;
}

/* A field of /proc/PID/stat, by its number in proc(5); for the state, its letter. */
static inline long stat_field(pid_t pid, int number)
{
    char path[32], text[1024], *field = text;
    snprintf(path, sizeof path, "/proc/%d/stat", pid);
    slurp(path, text, sizeof text);
    field = strrchr(text, ')');
    for (int i = 2; i < number; i++)
        field = strchr(field + 1, ' ');
    return number == 3 ? field[1] : atol(field);
}

static inline bool succeeded(pid_t child)
{
    int status;
    return waitpid(child, &status, 0) == child && status == 0;
}

/* Evaluates the expression in a new process. */
#define IN_CHILD(expression) succeeded(fork() ?: (_exit(!(expression)), 0))

#define WAIT_UNTIL(condition)                                                                                \
    while (!(condition))                                                                                     \
    usleep(1000)

/* In the child, runs the statement and then sleeps until it is killed. */
#define SLEEPER(statement)                                                                                   \
    ({                                                                                                       \
        pid_t child_ = fork();                                                                               \
        CHECK(child_ >= 0);                                                                                  \
        if (!child_) {                                                                                       \
            statement;                                                                                       \
            for (;;)                                                                                         \
                pause();                                                                                     \
        }                                                                                                    \
        child_;                                                                                              \
    })
