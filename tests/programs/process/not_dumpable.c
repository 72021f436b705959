/* A process that hides from its own user is saved all the same, and stays hidden. */
#include <sys/prctl.h>

#include "check.h"

int main(void)
{
    CHECK(!prctl(PR_SET_DUMPABLE, 0));
    checkpoint();
    CHECK(prctl(PR_GET_DUMPABLE) == 0);
    return passed();
}
