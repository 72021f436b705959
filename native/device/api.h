/* A byte-addressed device behind two rings of asynchronous commands. Any thread may call it.
 *
 * Here and in the layers above, an int result is 0 or a fault: (operation << 16) | errno. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum operation {
    OP_READ = 1,
    OP_WRITE,
    OP_FLUSH,
    OP_RESIZE,
    OP_ALLOCATE, /* memory or a thread */
    OP_CHECK,    /* stored bytes are not what they should be */
    OP_SOURCE,
    OP_SINK,
    OP_PUNCH,
};

struct command {
    uint64_t offset, length;
    uint32_t at;    /* where in the staging buffer */
    int16_t buffer; /* -1 if it moves no bytes */
    uint16_t operation;
    uint32_t entry; /* its place in the ring */
};

#define TRACE_COMMANDS 1024

struct device;

/* Takes over both descriptors of the file; direct_fd is -1 where O_DIRECT is refused. */
struct device *device_open(int fd, int direct_fd, bool mapped, unsigned stall_ms);
/* Never waits for a stalled command, which keeps the file open, and so locked, until it ends. */
void device_close(struct device *device);

/* Bytes past the end are the fault (OP_READ, ENODATA). */
int device_read(struct device *device, uint64_t offset, char *data, uint64_t length);
/* Returns at once. Writes in flight together land in any order. */
int device_write(struct device *device, uint64_t offset, const char *data, uint64_t length);
int device_drain(struct device *device);
int device_barrier(struct device *device);
/* Allocates or frees the file's blocks. */
int device_resize(struct device *device, uint64_t size);
/* The same within the file. Where its file system has no holes, they do nothing. */
int device_punch(struct device *device, uint64_t offset, uint64_t length);
int device_fill(struct device *device, uint64_t offset, uint64_t length);

/* After a failed write or barrier, or a stall, all writes fail until this is called. Returns whether
 * that was so. While a stalled command is still out, every new one fails regardless. */
bool device_recover(struct device *device);

uint64_t device_bytes_written(struct device *device);
/* For how long, in all, a command of the write ring has been running. */
double device_seconds_writing(struct device *device);
bool device_is_dax(struct device *device);

/* Turns tracing on or off. Returns how many commands were submitted since the last call, and copies the
 * first TRACE_COMMANDS of them. */
uint64_t device_trace(struct device *device, bool on, struct command *commands);
