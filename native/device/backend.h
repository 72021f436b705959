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

#define GANG_SIZE 64
#define SMALLEST_GANG 3 /* fewer are as quick on a thread each */

/* Commands that one thread runs side by side. It starts as zeros. */
struct gang {
    unsigned count;
    struct command commands[GANG_SIZE];
    char *memory[GANG_SIZE];
    int errors[GANG_SIZE];
    unsigned long context;
    bool refused;
};

bool gang_takes(const struct backend *backend, const struct command *command);
void gang_run(struct backend *backend, struct gang *gang);
void gang_close(struct gang *gang);
