/* storm kill|exit|exec: children whose threads die, or lose their IDs, just when a save wants to hold them. */
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>

#include "probe.h"

static void *idle(void *unused)
{
    while (pause())
        continue;
    return NULL;
}

static void *leave(void *how)
{
    usleep(200);
    if (!strcmp(how, "exit") || may_go())
        _exit(7);
    CHECK(!execl("/proc/self/exe", "storm", how, "child", NULL));
    return NULL;
}

static void child(char *how)
{
    pthread_t thread;
    /* Giving this back makes the end take a while. */
    map_private(2 << 20, PROT_READ | PROT_WRITE, MAP_POPULATE);
    for (int i = 0; i < 6; i++)
        CHECK(!pthread_create(&thread, NULL, idle, NULL));
    if (!strcmp(how, "kill"))
        kill(getppid(), SIGUSR1);
    else
        CHECK(!pthread_create(&thread, NULL, leave, how));
    idle(NULL);
}

int main(int count, char **arguments)
{
    sigset_t started;
    if (count > 2)
        child(arguments[1]);
    sigemptyset(&started);
    sigaddset(&started, SIGUSR1);
    CHECK(!sigprocmask(SIG_BLOCK, &started, NULL));
    announce_ready();
    while (!may_go()) {
        int status, expected = 7 << 8;
        pid_t pid = SLEEPER(child(arguments[1]));
        if (!strcmp(arguments[1], "kill"))
            CHECK(sigwaitinfo(&started, NULL) == SIGUSR1 && !kill(pid, expected = SIGKILL));
        CHECK(waitpid(pid, &status, 0) == pid && status == expected);
    }
    return passed();
}
