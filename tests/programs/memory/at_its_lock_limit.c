/* All new memory is locked, and the limit leaves none for wpp. */
#include <sys/resource.h>

#include "probe.h"

int main(void)
{
    CHECK(!mlockall(MCL_FUTURE) && !setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){2 * PAGE, 2 * PAGE}));
    checkpoint();
    char *page = map_private(PAGE, PROT_READ, 0);
    CHECK(msync(page, PAGE, MS_INVALIDATE) && errno == EBUSY);
    return passed();
}
