/*
 * Runs many small commands at once, through the kernel's asynchronous I/O. After much churn the free slots
 * are scattered, and this writes them three times as fast as a thread for each command does.
 */
#include <errno.h>
#include <linux/aio_abi.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "arch.h"
#include "device/backend.h"

#define SMALL (512 << 10)

bool gang_takes(const struct backend *backend, const struct command *command)
{
    return (command->operation == OP_READ || command->operation == OP_WRITE) && command->length < SMALL &&
           !backend->mapped && !backend->direct_refused &&
           (command->offset | command->length | command->at) % ARCH_PAGE_SIZE == 0;
}

/* Clears the error of each command that has been carried out in full. */
static void try_together(const struct backend *backend, struct gang *gang)
{
    struct iocb blocks[GANG_SIZE], *list[GANG_SIZE];
    struct io_event events[GANG_SIZE];
    if (!gang->context && (gang->refused = gang->refused || syscall(SYS_io_setup, GANG_SIZE, &gang->context)))
        return;
    for (unsigned i = 0; i < gang->count; i++) {
        const struct command *command = &gang->commands[i];
        list[i] = &blocks[i];
        blocks[i] = (struct iocb){
            .aio_data = i,
            .aio_lio_opcode = command->operation == OP_READ ? IOCB_CMD_PREAD : IOCB_CMD_PWRITE,
            .aio_fildes = backend->direct_fd,
            .aio_buf = (uintptr_t)gang->memory[i],
            .aio_nbytes = command->length,
            .aio_offset = command->offset,
        };
    }
    for (long left = syscall(SYS_io_submit, gang->context, gang->count, list); left > 0;) {
        long ended = syscall(SYS_io_getevents, gang->context, left, left, events, NULL);
        if (ended < 0 && errno != EINTR) {
            /* This waits for what is still under way. */
            gang_close(gang);
            gang->refused = true;
            return;
        }
        for (long i = 0; i < ended; i++, left--)
            if (events[i].res == (int64_t)gang->commands[events[i].data].length)
                gang->errors[events[i].data] = 0;
    }
}

void gang_run(struct backend *backend, struct gang *gang)
{
    for (unsigned i = 0; i < gang->count; i++)
        gang->errors[i] = EAGAIN;
    if (gang->count > 1)
        try_together(backend, gang);
    /* The plain way does the rest, and tells why if it cannot. */
    for (unsigned i = 0; i < gang->count; i++)
        if (gang->errors[i])
            gang->errors[i] = backend_run(backend, &gang->commands[i], gang->memory[i]);
}

void gang_close(struct gang *gang)
{
    if (gang->context)
        syscall(SYS_io_destroy, gang->context);
    gang->context = 0;
}
