/* Prints the signals that it gets, from each of two processes. Its arguments:
 *
 *     unsavable   hold something that no save takes
 *     blocking    block the signals until it may go
 *     waiting     take the signals with sigwait, in a thread of the parent
 *     setsid      leave the process group
 */
#include <mqueue.h>
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>

#include "check.h"

static const char *who = "parent";

static void on_signal(int number)
{
    char line[32];
    int length = snprintf(line, sizeof line, "%s got %s\n", who, sigabbrev_np(number));
    (void)!write(STDOUT_FILENO, line, length);
}

static void *wait_for_signals(void *unused)
{
    sigset_t all;
    int number;
    sigfillset(&all);
    sigdelset(&all, SIGCHLD);
    sigdelset(&all, SIGCONT);
    while (!sigwait(&all, &number))
        on_signal(number);
    return NULL;
}

int main(int argc, char **argv)
{
    sigset_t all;
    pthread_t thread;
    sigfillset(&all);
    for (int i = 1; i < argc; i++) {
        if (!strcmp(argv[i], "blocking"))
            sigprocmask(SIG_BLOCK, &all, NULL);
        if (!strcmp(argv[i], "waiting"))
            CHECK(!sigprocmask(SIG_BLOCK, &all, NULL) && !pthread_create(&thread, NULL, wait_for_signals, NULL));
        if (!strcmp(argv[i], "setsid"))
            CHECK(setsid() > 0);
        if (!strcmp(argv[i], "unsavable")) {
            char name[32];
            snprintf(name, sizeof name, "/wpp-%llx", check_nonce);
            CHECK(mq_open(name, O_CREAT | O_RDWR, 0600, NULL) >= 0 && !mq_unlink(name));
        }
    }
    signal(SIGTERM, on_signal);
    signal(SIGHUP, on_signal);
    signal(SIGPWR, on_signal);
    signal(SIGUSR1, on_signal);
    pid_t child = fork();
    if (!child) {
        who = "child";
        wait_for_go();
        return 0;
    }
    checkpoint();
    sigprocmask(SIG_UNBLOCK, &all, NULL);
    int status;
    CHECK(waitpid(child, &status, 0) == child && !status);
    return passed();
}
