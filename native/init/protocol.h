/* What init and the supervisor agree on. The other end is wpp_user/linux/namespaces.py. */
#pragma once

#include <stdint.h>

#define INIT_CHANNEL_FD 0
#define INIT_LOCK_FD 1
/* A dot here says that the lock file's time is that of the job's end. See wpp_user/undo/ended.py. */
#define INIT_END_MARK_OFFSET 127

/*
 * From init: a child and its wait status. To init: a process and the signal to pass on to it.
 * To a message without a process, init replies with another, whose value is the last ID given out.
 * To one with minus an ID, the reply's value says whether that process has sent it the signal.
 */
struct init_message {
    int32_t pid;
    int32_t value;
};
