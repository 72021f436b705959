/* A message queue looks like a regular file, and is none. */
// refused: a POSIX message queue
#include <mqueue.h>

#include "descriptors.h"

int main(void)
{
    char name[64], message[8];
    snprintf(name, sizeof name, "/wpp-test-%llx", check_nonce);
    mqd_t queue = mq_open(name, O_CREAT | O_RDWR, 0600, &(struct mq_attr){.mq_maxmsg = 1, .mq_msgsize = 8});
    CHECK(!mq_unlink(name) && !mq_send(queue, "hello", 5, 1));
    checkpoint();
    CHECK(mq_receive(queue, message, sizeof message, NULL) == 5);
    return passed();
}
