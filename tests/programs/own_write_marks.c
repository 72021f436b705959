/* own_write_marks call|device: tracks its own writes, in a new region at the place of one that wpp tracked. */
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>

#include "probe.h"

#define TARGET ((char *)(6UL << 44))
#define SIZE (64 * PAGE)
#define IOCTL_NEW_USERFAULTFD 0xaa00
#define WP_UNPOPULATED_AND_ASYNC (1 << 13 | 1 << 15)
#define IS_PROTECTED (1ULL << 57)

static void map_target(void)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_POPULATE;
    CHECK(mmap(TARGET, SIZE, PROT_READ | PROT_WRITE, flags, -1, 0) == TARGET);
}

int main(int count, char **arguments)
{
    CHECK(count == 2);
    map_target();
    CHECK(write(STDOUT_FILENO, "mapped\n", 7) == 7);
    WAIT_UNTIL(!access("begin", F_OK));

    int fd = strcmp(arguments[1], "device") ? syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY)
                                            : ioctl(open("userfaultfd", O_RDWR), IOCTL_NEW_USERFAULTFD, 0);
    struct uffdio_register range = {{(long)TARGET, SIZE}, UFFDIO_REGISTER_MODE_WP, 0};
    CHECK(!ioctl(fd, UFFDIO_API, &(struct uffdio_api){UFFD_API, WP_UNPOPULATED_AND_ASYNC, 0}));
    /* Where nothing stops this process, wpp may be the first to register the new region. */
    for (bool in_place = getenv("IS_STOPPED"); !in_place || ioctl(fd, UFFDIO_REGISTER, &range); in_place = true) {
        CHECK(!getenv("IS_STOPPED"));
        map_target();
    }
    CHECK(!ioctl(fd, UFFDIO_WRITEPROTECT, &(struct uffdio_writeprotect){range.range, UFFDIO_WRITEPROTECT_MODE_WP}));
    memset(TARGET, 1, SIZE / 2);
    checkpoint();

    unsigned long long entries[SIZE / PAGE];
    int pagemap = open("/proc/self/pagemap", O_RDONLY);
    CHECK(pread(pagemap, entries, sizeof entries, (long)TARGET / PAGE * 8) == sizeof entries);
    for (int i = 0; i < SIZE / PAGE; i++)
        CHECK(!(entries[i] & IS_PROTECTED) == (i < SIZE / PAGE / 2));
    return passed();
}
