/* Saved amid fork, vfork and execve: each child runs once, and IDs go on from where they were. */
#include <spawn.h>
#include <sys/wait.h>

#include "probe.h"

int main(int count, char **arguments)
{
    if (count > 1)
        return 3;
    announce_ready();
    for (pid_t last = 0, child, round = 0; !may_go(); last = child, round++) {
        int status;
        if (round % 3 == 0)
            CHECK(!posix_spawn(&child, arguments[0], NULL, NULL, (char *[]){"child", "!", NULL}, environ));
        else if (!(child = round % 3 == 1 ? fork() : vfork()))
            _exit(3 + usleep(500));
        CHECK(waitpid(child, &status, 0) == child && WIFEXITED(status) && WEXITSTATUS(status) == 3);
        CHECK(child > last || child < 400);
    }
    return passed();
}
