/* A stopped child stays stopped, and its parent hears of the stop exactly once. */
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>

#include "probe.h"

static volatile long *counter;

static void *count(void *unused)
{
    for (;; usleep(1000))
        ++*counter;
    return unused;
}

int main(void)
{
    pthread_t thread;
    siginfo_t info;
    counter = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pid_t heard = SLEEPER(pthread_create(&thread, NULL, count, NULL)), unheard = SLEEPER();
    int status;
    WAIT_UNTIL(*counter);
    CHECK(!kill(heard, SIGSTOP) && !waitid(P_PID, heard, &info, WSTOPPED));
    CHECK(!setpgid(unheard, unheard) && !kill(unheard, SIGTSTP) && !waitid(P_PID, unheard, &info, WSTOPPED | WNOWAIT));
    long at_stop = *counter;
    checkpoint();
    CHECK(*counter == at_stop);
    CHECK(waitpid(heard, NULL, WUNTRACED | WNOHANG) == 0);
    CHECK(waitpid(unheard, &status, WUNTRACED | WNOHANG) == unheard && WSTOPSIG(status) == SIGTSTP);
    CHECK(!kill(heard, SIGCONT));
    WAIT_UNTIL(*counter > at_stop);
    CHECK(!kill(heard, SIGKILL) && !kill(unheard, SIGKILL));
    return passed();
}
