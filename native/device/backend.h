/* What carries out one command: system calls on the file, or copies through a mapping of it. */
#pragma once
#include <stdatomic.h>

#include "device/api.h"

struct backend {
    int fd, direct_fd;
    bool mapped, dax, unordered_flush;
    atomic_bool direct_refused;
    atomic_bool needs_sync; /* on DAX: there is more to make durable than cache lines */
};

void backend_open(struct backend *backend, int fd, int direct_fd, bool mapped);
void backend_close(struct backend *backend);
uint64_t backend_room(const struct backend *backend);
/* Returns an errno. */
int backend_run(struct backend *backend, const struct command *command, char *memory);
