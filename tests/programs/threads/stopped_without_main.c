/* A stopped process whose main thread has exited. */
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>

#include "probe.h"

static void *finish(void *unused)
{
    wait_for_go();
    _exit(7);
}

int main(void)
{
    int status;
    pthread_t thread;
    pid_t child = SLEEPER(CHECK(!pthread_create(&thread, NULL, finish, NULL)); pthread_exit(NULL));
    WAIT_UNTIL(stat_field(child, 3) == 'Z');
    CHECK(!kill(child, SIGSTOP) && waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status));
    checkpoint();
    usleep(30000);
    CHECK(!waitpid(child, &status, WNOHANG | WUNTRACED) && !kill(child, SIGCONT));
    CHECK(waitpid(child, &status, 0) == child && status == 7 << 8);
    return passed();
}
