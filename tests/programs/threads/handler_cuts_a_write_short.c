/* A write that goes on after a save still returns to let a handler run, with the right count. */
#include <pthread.h>
#include <signal.h>
#include <sys/ioctl.h>

#include "probe.h"

static int ends[2], queued;

static void handle(int number)
{
}

static void *transfer(void *unused)
{
    static char bytes[1 << 20];
    return (void *)write(ends[1], bytes, sizeof bytes);
}

int main(void)
{
    pthread_t thread;
    void *written;
    char some[PAGE];
    CHECK(!pipe(ends) && signal(SIGUSR1, handle) != SIG_ERR && !pthread_create(&thread, NULL, transfer, NULL));
    long room = fcntl(ends[0], F_GETPIPE_SZ);
    WAIT_UNTIL(!ioctl(ends[0], FIONREAD, &queued) && queued == room);
    checkpoint();
    CHECK(read(ends[0], some, PAGE) == PAGE);
    WAIT_UNTIL(!ioctl(ends[0], FIONREAD, &queued) && queued == room);
    CHECK(!pthread_kill(thread, SIGUSR1) && !pthread_join(thread, &written) && (long)written == room + PAGE);
    return passed();
}
