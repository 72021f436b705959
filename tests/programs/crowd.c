/* crowd THREADS PROCESSES ZOMBIES */
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>

#include "probe.h"

static int ends[2];

static void *await_end(void *value)
{
    char byte;
    CHECK(!read(ends[0], &byte, 1));
    return value;
}

int main(int count, char **arguments)
{
    long threads = atoi(arguments[1]), live = atoi(arguments[2]), children = live + atoi(arguments[3]);
    pthread_t ids[threads];
    pid_t pids[children];
    void *value;
    int status;
    CHECK(!pipe(ends));
    for (long i = 0; i < children; i++)
        pids[i] = SLEEPER(close(ends[1]); if (i < live) await_end(NULL); _exit(i % 256));
    for (long i = 0; i < threads; i++)
        CHECK(!pthread_create(&ids[i], NULL, await_end, (void *)i));
    checkpoint();
    close(ends[1]);
    for (long i = 0; i < threads; i++)
        CHECK(!pthread_join(ids[i], &value) && value == (void *)i);
    for (long i = 0; i < children; i++)
        CHECK(waitpid(pids[i], &status, 0) == pids[i] && status == i % 256 << 8);
    return passed();
}
