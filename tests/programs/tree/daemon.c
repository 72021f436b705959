/* The job lasts until its last process ends. */
#include "probe.h"

int main(void)
{
    CHECK(!daemon(1, 1));
    pid_t pid = getpid();
    WAIT_UNTIL(getppid() == 1);
    checkpoint();
    CHECK(getpid() == pid && getsid(0) == pid && getppid() == 1);
    return passed();
}
