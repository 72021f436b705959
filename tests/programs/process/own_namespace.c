// refused: has a user namespace of its own
#include <sched.h>

#include "check.h"

int main(void)
{
    CHECK(!unshare(CLONE_NEWUSER));
    checkpoint();
    return passed();
}
