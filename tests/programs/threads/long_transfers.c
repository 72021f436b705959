/* A blocking write or MSG_WAITALL that is half done goes on, and returns its full length. */
#include <pthread.h>
#include <signal.h>
#include <sys/socket.h>
#include <sys/uio.h>

#include "probe.h"

#define COUNT 4
#define SIZE (1 << 20)
static char sent[SIZE], received[SIZE];
static int ends[COUNT][2];
static volatile pid_t tids[COUNT];

static void *transfer(void *argument)
{
    long which = (long)argument;
    struct iovec pieces[] = {{sent, 1000}, {sent + 1000, SIZE / 2}, {sent + 1000 + SIZE / 2, SIZE / 2 - 1000}};
    static char whole[SIZE];
    int fd = ends[which][1];
    tids[which] = gettid();
    switch (which) {
    case 0: CHECK(write(fd, sent, SIZE) == SIZE); break;
    case 1: CHECK(writev(fd, pieces, 3) == SIZE); break;
    case 2: CHECK(sendmsg(fd, &(struct msghdr){.msg_iov = pieces, .msg_iovlen = 3}, 0) == SIZE); break;
    case 3: CHECK(recv(fd, whole, SIZE, MSG_WAITALL) == SIZE && !memcmp(whole, sent, SIZE)); break;
    }
    return NULL;
}

int main(void)
{
    pthread_t threads[COUNT];
    for (long i = 0; i < SIZE; i++)
        sent[i] = (check_nonce + i) % 251;
    CHECK(!pipe(ends[0]) && !pipe(ends[1]));
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, ends[2]) && !socketpair(AF_UNIX, SOCK_STREAM, 0, ends[3]));
    CHECK(write(ends[3][0], sent, 100) == 100);
    for (long i = 0; i < COUNT; i++) {
        CHECK(!pthread_create(&threads[i], NULL, transfer, (void *)i));
        WAIT_UNTIL(tids[i] && stat_field(tids[i], 3) == 'S');
        /* Only a traced thread is woken by a signal that it ignores. */
        CHECK(!pthread_kill(threads[i], SIGWINCH));
    }
    checkpoint();
    for (int i = 0; i < 3; i++) {
        for (long done = 0; done < SIZE;)
            done += read(ends[i][0], received + done, SIZE - done);
        CHECK(!memcmp(sent, received, SIZE));
    }
    CHECK(write(ends[3][0], sent + 100, SIZE - 100) == SIZE - 100);
    for (int i = 0; i < COUNT; i++)
        CHECK(!pthread_join(threads[i], NULL));
    return passed();
}
