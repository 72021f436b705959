/* MCL_ONFAULT is kept for new regions, whatever the existing ones are like. */
#include "probe.h"

int main(void)
{
    CHECK(!mlockall(MCL_FUTURE | MCL_ONFAULT));
    checkpoint();
    unsigned char resident;
    char *page = map_private(PAGE, PROT_READ | PROT_WRITE, 0);
    CHECK(!mincore(page, PAGE, &resident) && !resident && has_flag(page, " lo"));
    return passed();
}
