/* Guard pages and sealed regions, where the kernel has them. */
#include "probe.h"

#define MADV_GUARD_INSTALL 102
#define SYS_MSEAL 462

int main(void)
{
    char *pages = map_private(3 * PAGE, PROT_READ | PROT_WRITE, 0), *sealed = map_private(PAGE, PROT_READ, 0);
    memset(pages, 5, 3 * PAGE);
    bool guarded = !madvise(pages + PAGE, PAGE, MADV_GUARD_INSTALL);
    bool is_sealed = !syscall(SYS_MSEAL, sealed, PAGE, 0);
    checkpoint();
    CHECK(pages[0] == 5 && pages[2 * PAGE] == 5);
    CHECK((getrandom(pages + PAGE, 1, 0) == -1) == guarded);
    CHECK((munmap(sealed, PAGE) == -1) == is_sealed);
    return passed();
}
