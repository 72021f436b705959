/* A restore would put the kernel's own code back. */
// refused: has changed the code or the protection of its vDSO
#include <sys/auxv.h>

#include "probe.h"

int main(void)
{
    char *padding = (char *)getauxval(AT_SYSINFO_EHDR) + EI_PAD;
    int fd = open("/proc/self/mem", O_WRONLY);
    CHECK(pwrite(fd, "x", 1, (off_t)padding) == 1 && !close(fd));
    checkpoint();
    CHECK(*padding == 'x');
    return passed();
}
