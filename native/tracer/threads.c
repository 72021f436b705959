/* The table of threads that are or were traced. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tracer/internal.h"

#define BUCKETS 1024

static struct thread *buckets[BUCKETS];

struct thread *thread_find(pid_t tid)
{
    struct thread *thread = buckets[tid % BUCKETS];
    while (thread && thread->tid != tid)
        thread = thread->next;
    return thread;
}

struct thread *thread_after(const struct thread *thread)
{
    if (thread && thread->next)
        return thread->next;
    for (int bucket = thread ? thread->tid % BUCKETS + 1 : 0; bucket < BUCKETS; bucket++)
        if (buckets[bucket])
            return buckets[bucket];
    return NULL;
}

/* Nothing reports the end of a thread that is not attached. */
static void drop_ended(struct thread **link)
{
    while (*link) {
        struct thread *thread = *link;
        if (!thread->attached && kill(thread->tid, 0) && errno == ESRCH) {
            *link = thread->next;
            free(thread);
        } else {
            link = &thread->next;
        }
    }
}

struct thread *thread_get(pid_t tid)
{
    struct thread *thread = thread_find(tid), **bucket = &buckets[tid % BUCKETS];
    if (thread)
        return thread;
    drop_ended(bucket);
    /* A stop that is not answered hangs the job, so it is better to wait for memory. */
    while (!(thread = calloc(1, sizeof *thread)))
        usleep(10000);
    thread->tid = tid;
    thread->next = *bucket;
    return *bucket = thread;
}

void thread_forget(pid_t tid)
{
    for (struct thread **link = &buckets[tid % BUCKETS]; *link; link = &(*link)->next) {
        struct thread *thread = *link;
        if (thread->tid == tid) {
            *link = thread->next;
            free(thread);
            return;
        }
    }
}

int read_proc(pid_t tid, const char *name, char *text, size_t size)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/%s", tid, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -1;
    ssize_t length = read(fd, text, size - 1);
    close(fd);
    text[length > 0 ? length : 0] = 0;
    return length > 0 ? 0 : -1;
}

pid_t thread_process(struct thread *thread)
{
    char text[512], *field;
    if (!thread->pid && !read_proc(thread->tid, "status", text, sizeof text) &&
        (field = strstr(text, "\nTgid:")))
        thread->pid = atoi(field + 6);
    return thread->pid;
}
