/* System V message queues are not saved. */
// refused: uses the System V message queue
#include <sys/msg.h>

#include "files.h"

int main(void)
{
    long message[2] = {1, 42};
    int id = msgget(IPC_PRIVATE, 0600);
    CHECK(!msgsnd(id, message, sizeof(long), 0));
    checkpoint();
    CHECK(msgrcv(id, message, sizeof(long), 0, IPC_NOWAIT) == sizeof(long) && !msgctl(id, IPC_RMID, NULL));
    return passed();
}
