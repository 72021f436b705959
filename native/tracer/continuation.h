/* Shared between the files that let an interrupted call go on. */
#pragma once

#include <sys/socket.h>

#include "tracer/internal.h"

#define NO_TIMEOUT (-1)

/* What decides how a call on a descriptor blocks. */
struct descriptor {
    enum { FD_OTHER, FD_PIPE, FD_SOCKET, FD_DEVICE, FD_ENDLESS } kind;
    bool blocks, stream, local;
    int64_t receive_timeout_us, send_timeout_us;
    long least; /* A read waits for so many bytes: SO_RCVLOWAT or VMIN. */
    int unread;
    bool only_bytes; /* No descriptors or credentials come with what a Unix socket has unread. */
};

/* An interrupted call, and the step that is being planned for it. */
struct plan {
    struct thread *thread;
    long number, done; /* `done` is the call's result so far. */
    uint64_t arguments[6];
    uint32_t control_size; /* What recvmsg was given, or 0 if that is not known. */
    bool top_up;           /* The last step has just brought data, and more may be there already. */
    struct step *step;
    short awaits; /* The poll events that the step would wait for. */
    bool uses_scratch;
    uint64_t scratch_at;
    struct scratch {
        struct msghdr message;
        struct iovec piece;
    } scratch;
};

#define READ(plan, address, value)                                                                           \
    (memory_transfer((plan)->thread->tid, (uint64_t)(address), &(value), sizeof(value), 0) == sizeof(value))

/* descriptors.c */
struct descriptor describe(struct thread *thread, int fd);
void take_socket_error(struct thread *thread, int fd);
bool has_own_filter(pid_t tid);

/* waits.c. For a call that has done nothing yet; returns whether making it again needs watching. */
bool plan_wait(struct plan *plan);
int64_t timespec_at(struct plan *plan, uint64_t address);

/* transfers.c. For a call that has done a part; returns whether there is a rest to do. */
bool plan_rest(struct plan *plan);
