/*
 * slow_write child|outside: a page is pinned by process_vm_writev, which then waits for its source until the
 * file "proceed" exists. The writer is a child, or: slow_write PID
 */
#include <linux/userfaultfd.h>
#include <pthread.h>
#include <sys/ioctl.h>
#include <sys/uio.h>

#include "probe.h"

#define TARGET ((char *)(6UL << 44))

static int faults;

static void *supply_source(void *unused)
{
    static char page[PAGE] __attribute__((aligned(PAGE))) = "late";
    struct uffd_msg fault;
    CHECK(read(faults, &fault, sizeof fault) == sizeof fault);
    CHECK(write(STDOUT_FILENO, "pinned\n", 7) == 7);
    WAIT_UNTIL(!access("proceed", F_OK));
    CHECK(!ioctl(faults, UFFDIO_COPY, &(struct uffdio_copy){fault.arg.pagefault.address, (long)page, PAGE, 0, 0}));
    return unused;
}

static bool write_slowly(pid_t pid)
{
    pthread_t supplier;
    char *source = map_private(PAGE, PROT_READ | PROT_WRITE, 0);
    struct uffdio_register range = {{(long)source, PAGE}, UFFDIO_REGISTER_MODE_MISSING, 0};
    faults = syscall(SYS_userfaultfd, 0);
    CHECK(!ioctl(faults, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) && !ioctl(faults, UFFDIO_REGISTER, &range));
    CHECK(!pthread_create(&supplier, NULL, supply_source, NULL));
    return process_vm_writev(pid, &(struct iovec){source, PAGE}, 1, &(struct iovec){TARGET, PAGE}, 1, 0) == PAGE;
}

int main(int count, char **arguments)
{
    CHECK(count == 2);
    if (atoi(arguments[1]))
        return !write_slowly(atoi(arguments[1]));
    CHECK(mmap(TARGET, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == TARGET);
    strcpy(TARGET, "early");
    CHECK(write(STDOUT_FILENO, "mapped\n", 7) == 7);
    WAIT_UNTIL(!access("begin", F_OK));
    if (!strcmp(arguments[1], "child"))
        CHECK(IN_CHILD(write_slowly(getppid())));
    WAIT_UNTIL(!strcmp(TARGET, "late"));
    checkpoint();
    CHECK(!strcmp(TARGET, "late"));
    return passed();
}
