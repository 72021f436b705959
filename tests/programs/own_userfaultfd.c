/* Once told to go, registers its long-lived memory with a userfaultfd of its own. */
#include <linux/userfaultfd.h>
#include <sys/ioctl.h>

#include "probe.h"

int main(void)
{
    char *pages = memset(map_private(4096 * PAGE, PROT_READ | PROT_WRITE, 0), 1, 4096 * PAGE);
    struct uffdio_register range = {{(long)pages, 4096 * PAGE}, UFFDIO_REGISTER_MODE_MISSING, 0};
    checkpoint();
    int fd = syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY);
    CHECK(!ioctl(fd, UFFDIO_API, &(struct uffdio_api){.api = UFFD_API}) && !ioctl(fd, UFFDIO_REGISTER, &range));
    return passed();
}
