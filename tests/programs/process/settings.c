/* Limits, umask, working directory, scheduling and what prctl sets. */
#include <asm/prctl.h>
#include <linux/membarrier.h>
#include <sched.h>
#include <signal.h>
#include <sys/personality.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

#include "probe.h"

int main(void)
{
    char text[PATH_MAX];
    struct rlimit limit;
    cpu_set_t cpus, found;
    int number, nice_value = nice(3);
    CPU_ZERO(&cpus);
    CPU_SET(sched_getcpu(), &cpus);
    umask(0135);
    CHECK(!mkdir("below", 0700) && !chmod("below", 0700) && !chdir("below"));
    CHECK(!setrlimit(RLIMIT_NOFILE, &(struct rlimit){50, 60}) && !sched_setaffinity(0, sizeof cpus, &cpus));
    CHECK(!sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0}) && personality(ADDR_NO_RANDOMIZE) >= 0);
    CHECK(!prctl(PR_SET_NAME, "renamed") && !prctl(PR_SET_PDEATHSIG, SIGUSR2) && !prctl(PR_SET_TIMERSLACK, 77777));
    CHECK(!prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0) && !prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    CHECK(!syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0, 0));
    int fd = open("/proc/self/oom_score_adj", O_WRONLY);
    CHECK(write(fd, "321", 3) == 3 && !close(fd));
    bool may_identify = syscall(SYS_arch_prctl, ARCH_SET_CPUID, 0);
    CHECK(!prctl(PR_SET_KEEPCAPS, 1));
    checkpoint();
    CHECK(syscall(SYS_arch_prctl, ARCH_GET_CPUID, 0) == may_identify && prctl(PR_GET_KEEPCAPS) == 1);
    CHECK(umask(0) == 0135 && getcwd(text, sizeof text) && !strcmp(strrchr(text, '/'), "/below"));
    CHECK(!getrlimit(RLIMIT_NOFILE, &limit) && limit.rlim_cur == 50 && limit.rlim_max == 60);
    CHECK(!sched_getaffinity(0, sizeof found, &found) && CPU_EQUAL(&cpus, &found));
    CHECK(sched_getscheduler(0) == SCHED_BATCH && nice(0) == nice_value && personality(-1) == ADDR_NO_RANDOMIZE);
    CHECK(!prctl(PR_GET_NAME, text) && !strcmp(text, "renamed") && prctl(PR_GET_TIMERSLACK) == 77777);
    CHECK(!prctl(PR_GET_PDEATHSIG, &number) && number == SIGUSR2 && prctl(PR_GET_DUMPABLE) == 1);
    CHECK(prctl(PR_GET_THP_DISABLE, 0, 0, 0, 0) == 1 && prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 1);
    CHECK(!syscall(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED, 0, 0));
    CHECK(slurp("/proc/self/oom_score_adj", text, sizeof text) && atoi(text) == 321);
    return passed();
}
