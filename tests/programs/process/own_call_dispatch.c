/* A call that wpp injected would raise SIGSYS, and cost the program its handler. */
// refused: diverts its system calls
#include <signal.h>
#include <sys/prctl.h>

#include "probe.h"

static void divert(int number)
{
}

int main(void)
{
    /* All that is allowed lies around the C library. */
    static char selector = SYSCALL_DISPATCH_FILTER_BLOCK;
    signal(SIGSYS, divert);
    CHECK(!prctl(PR_SET_SYSCALL_USER_DISPATCH, PR_SYS_DISPATCH_ON, (long)write - (1 << 20), 1400 << 10, &selector));
    checkpoint();
    CHECK(signal(SIGSYS, SIG_DFL) == divert);
    return passed();
}
