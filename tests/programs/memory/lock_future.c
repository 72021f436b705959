/* After mlockall(MCL_FUTURE), new regions are locked. */
#include "probe.h"

int main(void)
{
    CHECK(!mlockall(MCL_FUTURE));
    char *before = map_private(PAGE, PROT_READ | PROT_WRITE, 0);
    checkpoint();
    CHECK(has_flag(before, " lo") && has_flag(map_private(PAGE, PROT_READ, 0), " lo"));
    return passed();
}
