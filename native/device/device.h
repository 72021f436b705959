/* The device as other C sees it: commands on staging buffers. The buffers belong to the device, so a
 * command that outlives its caller touches no one else's memory. */
#pragma once
#include <pthread.h>

#include "device/api.h"

#define FAULT(operation, error) ((int)(operation) << 16 | (error))
#define BUFFER_BYTES (2UL << 20)
#define BUFFERS 10

/* Waits until fewer than `most` buffers are in use, and takes one. */
int device_take(struct device *device, int most, int *buffer);
char *device_memory(struct device *device, int buffer);
/* The buffer is free again once its commands have ended. */
void device_give(struct device *device, int buffer);

/* Waits while the ring is full. */
int device_submit(struct device *device, enum operation operation, int buffer, uint32_t at, uint64_t offset,
                  uint64_t length);
/* The same for commands of one operation. They reach a thread together, which can then run them together. */
int device_submit_all(struct device *device, const struct command *commands, uint32_t count);
/* Waits for the buffer's reads. */
int device_await(struct device *device, int buffer);

/* How many more bytes the file's file system has room for. */
uint64_t device_room(struct device *device);

/* Starts a thread that receives no signals. Returns an errno. */
int start_thread(pthread_t *thread, void *(*run)(void *), void *argument);
