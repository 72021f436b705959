/* After mlockall(MCL_FUTURE), new regions are locked and filled, also if an older one is locked on fault. */
#include "probe.h"

int main(void)
{
    CHECK(!mlockall(MCL_FUTURE));
    char *before = map_private(PAGE, PROT_READ | PROT_WRITE, 0);
    CHECK(!mlock2(before, PAGE, MLOCK_ONFAULT));
    checkpoint();
    unsigned char resident;
    CHECK(!mincore(map_private(PAGE, PROT_READ | PROT_WRITE, 0), PAGE, &resident) && resident);
    CHECK(has_flag(before, " lo") && has_flag(map_private(PAGE, PROT_READ, 0), " lo"));
    return passed();
}
