/* Programs take their usual fallback, before a restore and after. */
#include "probe.h"

int main(void)
{
    char parameters[120] = "";
    CHECK(syscall(SYS_io_uring_setup, 4, parameters) == -1 && errno == ENOSYS);
    checkpoint();
    CHECK(syscall(SYS_io_uring_setup, 4, parameters) == -1 && errno == ENOSYS);
    return passed();
}
