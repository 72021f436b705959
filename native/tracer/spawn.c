/*
 * Starts the job's init in new namespaces, and the program under it. The children are copies of a
 * threaded process until they call execve, so they keep to plain system calls.
 */
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "init/protocol.h"
#include "tracer/internal.h"

#define NEW_TIME_NAMESPACE 0x80

static void check(const struct spawn_request *request, int step, bool worked)
{
    int32_t report[2] = {step, errno};
    if (worked)
        return;
    (void)!write(request->report_fd, report, sizeof report);
    _exit(125);
}

static bool write_file(const char *path, const char *text)
{
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    return fd >= 0 && write(fd, text, strlen(text)) >= 0 && !close(fd);
}

static pid_t plain_fork(unsigned long flags)
{
    return syscall(SYS_clone, flags | SIGCHLD, 0, 0, 0, 0);
}

static void enter_namespaces(const struct spawn_request *request)
{
    if (request->namespaces & CLONE_NEWUSER)
        check(request, SPAWN_IDS,
              write_file("/proc/self/setgroups", "deny") && write_file("/proc/self/uid_map", request->uid_map) &&
                  write_file("/proc/self/gid_map", request->gid_map));
    if (request->namespaces & CLONE_NEWNS)
        check(request, SPAWN_MOUNTS,
              !mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) &&
                  !mount("proc", "/proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC, NULL));
    if (request->namespaces & NEW_TIME_NAMESPACE)
        check(request, SPAWN_CLOCKS,
              !unshare(NEW_TIME_NAMESPACE) &&
                  (!*request->clock_offsets || write_file("/proc/self/timens_offsets", request->clock_offsets)));
    if (!(request->namespaces & CLONE_NEWPID))
        prctl(PR_SET_CHILD_SUBREAPER, 1);
}

static bool install_filter(const struct spawn_request *request)
{
    struct sock_fprog program = {request->filter_size / sizeof(struct sock_filter), request->filter};
    /* Without SPEC_ALLOW, kernels before 5.16 slow down every filtered process. */
    return !syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_SPEC_ALLOW, &program);
}

static void become_program(const struct spawn_request *request)
{
    char go;
    close(request->channel_fd);
    if (read(request->report_fd, &go, 1) != 1)
        _exit(125);
    if (request->filter_size)
        check(request, SPAWN_FILTER,
              install_filter(request) || (!prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) && install_filter(request)));
    for (int number = 1; number < NSIG; number++)
        signal(number, request->ignored_signals >> (number - 1) & 1 ? SIG_IGN : SIG_DFL);
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &request->signal_mask, NULL, sizeof request->signal_mask);
    /* Given a path, execvpe adds only this: a script without #! goes to the shell, as it does with env. */
    execvpe(request->path, request->argv, request->envp);
    check(request, SPAWN_EXEC, false);
}

static pid_t last_pid(void)
{
    char text[16] = "";
    int fd = open("/proc/sys/kernel/ns_last_pid", O_RDONLY | O_CLOEXEC);
    (void)!read(fd, text, sizeof text - 1);
    close(fd);
    return atoi(text);
}

void use_up_pids(int last)
{
    for (pid_t before = 0, pid = last_pid(); pid > before && pid < last;) {
        before = pid;
        if (!(pid = vfork()))
            _exit(0);
        if (pid > 0)
            waitpid(pid, NULL, 0);
    }
}

/* execve takes all but ambient capabilities from a user other than root. */
static void keep_capabilities(void)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3, 0};
    struct __user_cap_data_struct sets[2];
    if (syscall(SYS_capget, &header, sets))
        return;
    sets[0].inheritable = sets[0].permitted;
    sets[1].inheritable = sets[1].permitted;
    syscall(SYS_capset, &header, sets);
    for (int capability = 0; capability < 64; capability++)
        prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, capability, 0, 0);
}

static void become_init(struct spawn_request request)
{
    char *argv[] = {"wpp-init", NULL}, *envp[] = {NULL};
    struct rlimit files;
    dup2(request.channel_fd, INIT_CHANNEL_FD);
    dup2(request.lock_fd, INIT_LOCK_FD);
    request.report_fd = dup3(request.report_fd, 2, O_CLOEXEC);
    if (syscall(CALL_CLOSE_RANGE, 3, ~0U, 0) && !getrlimit(RLIMIT_NOFILE, &files))
        for (rlim_t fd = 3; fd < files.rlim_cur && fd < 65536; fd++)
            close(fd);
    if (!request.path && request.namespaces & CLONE_NEWUSER)
        keep_capabilities();
    check(&request, SPAWN_INIT, !chdir("/") && !execve(request.init_path, argv, envp));
}

int spawn_init(const struct spawn_request *request)
{
    uint64_t all = ~0ULL, before;
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &all, &before, sizeof all);
    pid_t init = plain_fork(request->namespaces & ~NEW_TIME_NAMESPACE);
    if (init) {
        int error = errno;
        syscall(SYS_rt_sigprocmask, SIG_SETMASK, &before, NULL, sizeof before);
        return init < 0 ? -error : init;
    }
    /* While a child has these open, the caller's death would not show at their other ends. */
    close(request->callers_fds[0]);
    close(request->callers_fds[1]);
    enter_namespaces(request);
    if (request->path) {
        /* The low IDs are left to a later wpp-restore and its threads, which must not take the job's. */
        if (request->lowest_pid)
            use_up_pids(request->lowest_pid);
        pid_t first = plain_fork(0);
        check(request, SPAWN_INIT, first >= 0);
        if (!first)
            become_program(request);
    }
    become_init(*request);
    return 0;
}
