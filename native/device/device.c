/* The command rings and the threads that serve them. */
#include "device/device.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <time.h>

#include "device/backend.h"

#define RING_ENTRIES 256
#define RING_LINK 128 /* as on the card, whose every 128th entry links to the next page of entries */
#define RING_USABLE (RING_ENTRIES - RING_ENTRIES / RING_LINK)
#define RING_THREADS 4
#define HUGE_PAGE (2UL << 20)
#define STAGING_BYTES (BUFFERS * BUFFER_BYTES + HUGE_PAGE)
/* A stall is counted in ticks, so that time during which this process was stopped is not held against
 * the device. */
#define STALL_TICKS 20

struct ring {
    struct device *device;
    struct command entries[RING_ENTRIES];
    unsigned head, tail, queued, running, threads;
    double busy_seconds, busy_until; /* for how long any command has been running, as of when */
    pthread_cond_t work;
};

struct buffer {
    bool taken;
    unsigned commands;
    int fault;
};

struct device {
    struct backend backend;
    pthread_mutex_t lock;
    pthread_cond_t changed;
    struct ring reads, writes;
    struct buffer buffers[BUFFERS];
    char *mapping, *staging;
    unsigned stall_ms, users;
    uint64_t completed, bytes_written, traced;
    int write_fault, resize_fault, stall_fault;
    bool closed, file_closed, tracing;
    struct command trace[TRACE_COMMANDS];
};

int start_thread(pthread_t *thread, void *(*run)(void *), void *argument)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(thread, NULL, run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return error;
}

struct device *device_open(int fd, int direct_fd, bool mapped, unsigned stall_ms)
{
    struct device *device = calloc(1, sizeof *device);
    if (!device)
        return NULL;
    device->mapping = mmap(NULL, STAGING_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (device->mapping == MAP_FAILED) {
        free(device);
        return NULL;
    }
    device->staging = (char *)roundup((uintptr_t)device->mapping, HUGE_PAGE);
    madvise(device->mapping, STAGING_BYTES, MADV_HUGEPAGE);
    madvise(device->mapping, STAGING_BYTES, MADV_DONTFORK);
    backend_open(&device->backend, fd, direct_fd, mapped);
    pthread_condattr_t monotonic;
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&device->changed, &monotonic);
    pthread_cond_init(&device->reads.work, NULL);
    pthread_cond_init(&device->writes.work, NULL);
    pthread_mutex_init(&device->lock, NULL);
    device->reads.device = device->writes.device = device;
    device->stall_ms = stall_ms;
    device->users = 1;
    return device;
}

static int unlock(struct device *device, int fault)
{
    pthread_mutex_unlock(&device->lock);
    return fault;
}

static bool busy(const struct ring *ring)
{
    return ring->queued || ring->running;
}

/* The owner and each thread leave a closed device; the last one frees it. */
static void leave(struct device *device)
{
    if (!device->file_closed && !busy(&device->reads) && !busy(&device->writes)) {
        backend_close(&device->backend);
        device->file_closed = true;
    }
    if (unlock(device, --device->users))
        return;
    munmap(device->mapping, STAGING_BYTES);
    free(device);
}

static unsigned next_entry(unsigned entry)
{
    return (entry + (entry % RING_LINK == RING_LINK - 2 ? 2 : 1)) % RING_ENTRIES;
}

static struct command pop(struct ring *ring)
{
    struct command command = ring->entries[ring->head];
    ring->head = next_entry(ring->head);
    ring->queued--;
    return command;
}

static void finish(struct device *device, const struct command *command, int fault)
{
    if (command->buffer >= 0)
        device->buffers[command->buffer].commands--;
    if (command->operation == OP_RESIZE || command->operation == OP_PUNCH)
        device->resize_fault = fault;
    else if (command->operation == OP_READ && fault)
        device->buffers[command->buffer].fault = fault;
    else if (fault && !device->write_fault && !device->stall_fault)
        device->write_fault = fault;
    else if (command->operation == OP_WRITE && !fault)
        device->bytes_written += command->length;
}

static void set_running(struct ring *ring, unsigned running)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    double now = time.tv_sec + time.tv_nsec / 1e9;
    ring->busy_seconds += ring->running ? now - ring->busy_until : 0;
    ring->busy_until = now;
    ring->running = running;
}

static void enlist(struct ring *ring, struct gang *gang)
{
    const struct backend *backend = &ring->device->backend;
    bool many = ring->queued >= SMALLEST_GANG && !gang->refused && gang_takes(backend, &ring->entries[ring->head]);
    gang->count = 0;
    do {
        struct command command = gang->commands[gang->count] = pop(ring);
        gang->memory[gang->count++] =
            command.buffer < 0 ? NULL : device_memory(ring->device, command.buffer) + command.at;
    } while (many && gang->count < GANG_SIZE && ring->queued && gang_takes(backend, &ring->entries[ring->head]));
    set_running(ring, ring->running + gang->count);
}

static void *serve(void *argument)
{
    struct ring *ring = argument;
    struct device *device = ring->device;
    struct gang gang = {0};
    pthread_mutex_lock(&device->lock);
    while (ring->queued || !device->closed) {
        if (!ring->queued) {
            pthread_cond_wait(&ring->work, &device->lock);
            continue;
        }
        enlist(ring, &gang);
        if (ring->queued)
            pthread_cond_signal(&ring->work);
        pthread_mutex_unlock(&device->lock);
        gang_run(&device->backend, &gang);
        pthread_mutex_lock(&device->lock);
        set_running(ring, ring->running - gang.count);
        device->completed += gang.count;
        for (unsigned i = 0; i < gang.count; i++)
            finish(device, &gang.commands[i], gang.errors[i] ? FAULT(gang.commands[i].operation, gang.errors[i]) : 0);
        if (!device->reads.running && !device->writes.running)
            device->stall_fault = 0;
        pthread_cond_broadcast(&device->changed);
    }
    leave(device);
    gang_close(&gang);
    return NULL;
}

/* Drops all that has not begun. Nothing new begins until the stalled commands have ended, so a late write
 * cannot land on top of a newer one. */
static int give_up(struct device *device)
{
    int fault = FAULT(busy(&device->writes) ? OP_WRITE : OP_READ, ETIMEDOUT);
    struct ring *rings[] = {&device->reads, &device->writes};
    for (int i = 0; i < 2; i++) {
        while (rings[i]->queued) {
            struct command command = pop(rings[i]);
            finish(device, &command, fault);
        }
        if (rings[i]->running)
            device->stall_fault = fault;
    }
    pthread_cond_broadcast(&device->changed);
    return device->write_fault = fault;
}

/* Waits for any change. `ticks` starts at 0 and counts the caller's time without progress. */
static int wait_for_change(struct device *device, unsigned *ticks)
{
    if (device->stall_fault)
        return device->write_fault = device->stall_fault;
    struct timespec until;
    clock_gettime(CLOCK_MONOTONIC, &until);
    uint64_t ns = until.tv_nsec + device->stall_ms * 1000000ULL / STALL_TICKS, before = device->completed;
    until.tv_sec += ns / 1000000000;
    until.tv_nsec = ns % 1000000000;
    bool timed_out = pthread_cond_timedwait(&device->changed, &device->lock, &until) == ETIMEDOUT;
    /* With no command out, the wait is for another caller's buffer, not for the device. */
    bool idle = !busy(&device->reads) && !busy(&device->writes);
    *ticks = idle || device->completed != before ? 0 : *ticks + timed_out;
    return *ticks < STALL_TICKS ? 0 : give_up(device);
}

int device_take(struct device *device, int most, int *buffer)
{
    int fault = 0;
    pthread_mutex_lock(&device->lock);
    for (unsigned ticks = 0; !fault; fault = wait_for_change(device, &ticks)) {
        int used = 0;
        for (int i = BUFFERS - 1; i >= 0; i--) {
            if (device->buffers[i].taken || device->buffers[i].commands)
                used++;
            else
                *buffer = i;
        }
        if (used < most) {
            device->buffers[*buffer] = (struct buffer){.taken = true};
            break;
        }
    }
    return unlock(device, fault);
}

char *device_memory(struct device *device, int buffer)
{
    return device->staging + buffer * BUFFER_BYTES;
}

void device_give(struct device *device, int buffer)
{
    pthread_mutex_lock(&device->lock);
    device->buffers[buffer].taken = false;
    if (!device->buffers[buffer].commands)
        pthread_cond_broadcast(&device->changed);
    pthread_mutex_unlock(&device->lock);
}

static int make_room(struct device *device, struct ring *ring)
{
    int fault = 0;
    for (unsigned ticks = 0; !fault && ring->queued == RING_USABLE;) {
        pthread_cond_signal(&ring->work);
        fault = wait_for_change(device, &ticks);
    }
    if (fault || device->stall_fault)
        return fault ? fault : device->stall_fault;
    if (ring->threads == RING_THREADS || ring->threads > ring->queued + ring->running)
        return 0;
    pthread_t thread;
    int error = start_thread(&thread, serve, ring);
    if (error)
        return ring->threads ? 0 : FAULT(OP_ALLOCATE, error);
    pthread_detach(thread);
    ring->threads++;
    device->users++;
    return 0;
}

static int enqueue(struct device *device, struct ring *ring, struct command command)
{
    int fault = make_room(device, ring);
    if (command.operation != OP_READ)
        fault = device->write_fault = device->write_fault ? device->write_fault : fault;
    if (fault)
        return fault;
    command.entry = ring->tail;
    ring->entries[ring->tail] = command;
    ring->tail = next_entry(ring->tail);
    ring->queued++;
    if (command.buffer >= 0)
        device->buffers[command.buffer].commands++;
    if (device->tracing && device->traced++ < TRACE_COMMANDS)
        device->trace[device->traced - 1] = command;
    return 0;
}

int device_submit_all(struct device *device, const struct command *commands, uint32_t count)
{
    if (!count)
        return 0;
    struct ring *ring = commands->operation == OP_READ ? &device->reads : &device->writes;
    int fault = 0;
    pthread_mutex_lock(&device->lock);
    for (uint32_t i = 0; i < count && !fault; i++)
        fault = enqueue(device, ring, commands[i]);
    pthread_mutex_unlock(&device->lock);
    pthread_cond_signal(&ring->work);
    return fault;
}

int device_submit(struct device *device, enum operation operation, int buffer, uint32_t at, uint64_t offset,
                  uint64_t length)
{
    return device_submit_all(device, &(struct command){offset, length, at, buffer, operation, 0}, 1);
}

int device_await(struct device *device, int buffer)
{
    int fault = 0;
    pthread_mutex_lock(&device->lock);
    for (unsigned ticks = 0; !fault && device->buffers[buffer].commands;)
        fault = wait_for_change(device, &ticks);
    return unlock(device, fault ? fault : device->buffers[buffer].fault);
}

static int wait_for_writes(struct device *device)
{
    int fault = 0;
    for (unsigned ticks = 0; !fault && busy(&device->writes);)
        fault = wait_for_change(device, &ticks);
    return device->write_fault;
}

int device_drain(struct device *device)
{
    pthread_mutex_lock(&device->lock);
    return unlock(device, wait_for_writes(device));
}

static int run_alone(struct device *device, enum operation operation, uint64_t offset, uint64_t length)
{
    int fault = device_drain(device);
    if (!fault)
        fault = device_submit(device, operation, -1, 0, offset, length);
    return fault ? fault : device_drain(device);
}

int device_barrier(struct device *device)
{
    return run_alone(device, OP_FLUSH, 0, 0);
}

/* A fault of these leaves earlier writes as they are, so it fails no later one. */
static int change_room(struct device *device, enum operation operation, uint64_t offset, uint64_t length)
{
    int fault = run_alone(device, operation, offset, length);
    return fault ? fault : device->resize_fault;
}

int device_resize(struct device *device, uint64_t size)
{
    return change_room(device, OP_RESIZE, size, 0);
}

int device_punch(struct device *device, uint64_t offset, uint64_t length)
{
    return change_room(device, OP_PUNCH, offset, length);
}

int device_fill(struct device *device, uint64_t offset, uint64_t length)
{
    return change_room(device, OP_RESIZE, offset, length);
}

int device_read(struct device *device, uint64_t offset, char *data, uint64_t length)
{
    int buffer, fault = 0;
    for (uint64_t done = 0; !fault && done < length; done += BUFFER_BYTES) {
        uint64_t part = MIN(length - done, BUFFER_BYTES);
        if ((fault = device_take(device, BUFFERS, &buffer)))
            break;
        if (!(fault = device_submit(device, OP_READ, buffer, 0, offset + done, part)) &&
            !(fault = device_await(device, buffer)))
            memcpy(data + done, device_memory(device, buffer), part);
        device_give(device, buffer);
    }
    return fault;
}

int device_write(struct device *device, uint64_t offset, const char *data, uint64_t length)
{
    int buffer, fault = 0;
    for (uint64_t done = 0; !fault && done < length; done += BUFFER_BYTES) {
        uint64_t part = MIN(length - done, BUFFER_BYTES);
        if ((fault = device_take(device, BUFFERS, &buffer)))
            break;
        memcpy(device_memory(device, buffer), data + done, part);
        fault = device_submit(device, OP_WRITE, buffer, 0, offset + done, part);
        device_give(device, buffer);
    }
    return fault;
}

bool device_recover(struct device *device)
{
    pthread_mutex_lock(&device->lock);
    bool failed = device->write_fault && wait_for_writes(device);
    device->write_fault = 0;
    return unlock(device, failed);
}

void device_close(struct device *device)
{
    pthread_mutex_lock(&device->lock);
    int fault = 0;
    for (unsigned ticks = 0; !fault && (busy(&device->writes) || busy(&device->reads));)
        fault = wait_for_change(device, &ticks);
    device->closed = true;
    pthread_cond_broadcast(&device->reads.work);
    pthread_cond_broadcast(&device->writes.work);
    leave(device);
}

uint64_t device_bytes_written(struct device *device)
{
    return __atomic_load_n(&device->bytes_written, __ATOMIC_RELAXED);
}

double device_seconds_writing(struct device *device)
{
    pthread_mutex_lock(&device->lock);
    double seconds = device->writes.busy_seconds;
    pthread_mutex_unlock(&device->lock);
    return seconds;
}

uint64_t device_room(struct device *device)
{
    return backend_room(&device->backend);
}

bool device_is_dax(struct device *device)
{
    return device->backend.dax;
}

uint64_t device_trace(struct device *device, bool on, struct command *commands)
{
    pthread_mutex_lock(&device->lock);
    uint64_t count = device->traced;
    memcpy(commands, device->trace, MIN(count, TRACE_COMMANDS) * sizeof *commands);
    device->traced = 0;
    device->tracing = on;
    pthread_mutex_unlock(&device->lock);
    return count;
}
