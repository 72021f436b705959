/* A message queue keeps its messages and capacity, though its last user has ended. */
#include <sys/msg.h>

#include "files.h"

static struct {
    long type;
    char text[5000];
} message;

static bool sends(int id, long type, size_t size)
{
    message.type = type;
    memset(message.text, type, size);
    return !msgsnd(id, &message, size, 0);
}

static bool receives(int id, long type, ssize_t size)
{
    ssize_t got = msgrcv(id, &message, sizeof message.text, 0, IPC_NOWAIT);
    return got == size && message.type == type && (!size || message.text[size - 1] == type);
}

int main(void)
{
    struct msqid_ds status;
    int id = msgget(IPC_PRIVATE, 0640);
    CHECK(!msgctl(id, IPC_STAT, &status));
    status.msg_qbytes = 9000;
    CHECK(!msgctl(id, IPC_SET, &status) && IN_CHILD(sends(id, 3, 10) && sends(id, 2, 5000) && sends(id, 1, 0)));
    checkpoint();
    CHECK(!msgctl(id, IPC_STAT, &status) && status.msg_qbytes == 9000 && status.msg_perm.mode == 0640);
    CHECK(status.msg_qnum == 3 && receives(id, 3, 10) && receives(id, 2, 5000) && receives(id, 1, 0));
    CHECK(!msgctl(id, IPC_RMID, NULL));
    return passed();
}
