/*
 * like_docker docker|ubuntu COMMAND...: denies what Docker's default profile does, or grants a user namespace
 * and then denies its use, as Ubuntu 24.04 does.
 */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stddef.h>
#include <sys/prctl.h>

#include "probe.h"

#define LOAD(field) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, field))
#define FAIL(error) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error)
#define DENY(name, error) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_##name, 0, 1), FAIL(error)
#define ALLOW BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define PROGRAM(filter) (&(struct sock_fprog){sizeof filter / sizeof *filter, filter})

static struct sock_filter docker[] = {
    LOAD(nr),
    DENY(unshare, EPERM),
    DENY(setns, EPERM),
    DENY(mount, EPERM),
    DENY(clone3, ENOSYS),
    DENY(userfaultfd, EPERM),
    DENY(pidfd_getfd, EPERM),
    DENY(kcmp, EPERM),
    DENY(get_mempolicy, EPERM),
    DENY(open_by_handle_at, EPERM),
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone, 0, 3),
    LOAD(args[0]),
    BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNS | CLONE_NEWIPC, 0, 1),
    FAIL(EPERM),
    ALLOW,
};

static struct sock_filter ubuntu[] = {LOAD(nr), DENY(mount, EACCES), ALLOW};

int main(int count, char **arguments)
{
    CHECK(count > 2 && !prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    CHECK(!prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, strcmp(arguments[1], "docker") ? PROGRAM(ubuntu) : PROGRAM(docker)));
    return execvp(arguments[2], arguments + 2);
}
