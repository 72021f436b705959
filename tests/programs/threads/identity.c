/* Each thread keeps its ID, name, TLS, signal mask and alternate stack, and can be joined. */
#include <pthread.h>
#include <signal.h>

#include "probe.h"

#define COUNT 8
static pthread_barrier_t started;
static __thread long mine;

static void *run(void *argument)
{
    char name[16], now[16];
    sigset_t mask;
    pid_t tid = gettid();
    stack_t stack = {malloc(1 << 16), 0, 1 << 16}, found;
    mine = (long)argument;
    snprintf(name, sizeof name, "worker) %ld", mine % 100);
    sigemptyset(&mask);
    sigaddset(&mask, SIGRTMIN + mine);
    CHECK(!pthread_setname_np(pthread_self(), name) && !sigaltstack(&stack, NULL));
    CHECK(!pthread_sigmask(SIG_SETMASK, &mask, NULL));
    pthread_barrier_wait(&started);
    wait_for_go();
    CHECK(gettid() == tid && mine == (long)argument);
    CHECK(!pthread_getname_np(pthread_self(), now, sizeof now) && !strcmp(name, now));
    CHECK(!sigaltstack(NULL, &found) && found.ss_sp == stack.ss_sp && found.ss_size == stack.ss_size);
    CHECK(!pthread_sigmask(SIG_SETMASK, NULL, &mask));
    for (int i = 0; i < COUNT; i++)
        CHECK(sigismember(&mask, SIGRTMIN + i) == (i == mine));
    return argument;
}

int main(void)
{
    pthread_t threads[COUNT];
    void *result;
    pid_t pid = getpid();
    pthread_barrier_init(&started, NULL, COUNT + 1);
    for (long i = 0; i < COUNT; i++)
        CHECK(!pthread_create(&threads[i], NULL, run, (void *)i));
    pthread_barrier_wait(&started);
    checkpoint();
    for (long i = 0; i < COUNT; i++)
        CHECK(!pthread_join(threads[i], &result) && result == (void *)i);
    CHECK(getpid() == pid);
    return passed();
}
