/* Two processes share what -DSHARED names. Finding that out must leave no mark in either. */
#include <sched.h>
#include <signal.h>
#include <sys/stat.h>

#include "probe.h"

int main(void)
{
    umask(027);
    pid_t child = syscall(SYS_clone, SHARED | SIGCHLD, 0, 0, 0, 0);
    child ? checkpoint() : wait_for_go();
    CHECK(umask(027) == 027 && fcntl(3, F_GETFD) < 0 && fcntl(4, F_GETFD) < 0);
    return child && !(succeeded(child) && !passed());
}
