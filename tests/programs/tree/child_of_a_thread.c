/* The signal for a parent's death comes when the thread that forked ends. */
#include <pthread.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "probe.h"

static pid_t child;

static void *make(void *unused)
{
    child = SLEEPER(CHECK(!prctl(PR_SET_PDEATHSIG, SIGKILL)); alarm(20));
    WAIT_UNTIL(stat_field(child, 3) == 'S');
    checkpoint();
    return NULL;
}

int main(void)
{
    int status;
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, make, NULL) && !pthread_join(thread, NULL));
    CHECK(waitpid(child, &status, 0) == child && status == SIGKILL);
    return passed();
}
