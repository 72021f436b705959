/* Reading and writing pages of a process or a file. */
#pragma once
#include "firmware/table.h"

#define COPY_THREADS 4

/* Pages at any addresses, each with its own place in memory. */
struct scatter {
    uint32_t count;
    uint64_t addresses[BATCH_SLOTS];
    char *memory[BATCH_SLOTS];
};

/* Each goes on from page `*done`, and stops at the first page that fails, with its errno. */
int endpoint_read(const struct endpoint *source, const struct scatter *pages, uint32_t *done);
int endpoint_write(const struct endpoint *sink, const struct scatter *pages, uint64_t end, uint32_t *done);

/* Returns -1 on failure, as open does. */
int open_proc(int pid, const char *name, int flags);

/* Runs `work` on the calling thread, and on more of them if there are many pages. */
void run_in_parallel(void *(*work)(void *), void *pass, uint64_t pages);
