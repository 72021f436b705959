/* Each kind of membarrier stays registered, and no other kind is added. */
#include <linux/membarrier.h>

#include "probe.h"

#define GET_REGISTRATIONS 512

static long barrier(int command)
{
    return syscall(SYS_membarrier, command, 0, 0);
}

static bool keeps(int kind, int told)
{
    CHECK(!barrier(kind * 2));
    long before = barrier(GET_REGISTRATIONS);
    CHECK(write(told, ".", 1) == 1);
    wait_for_go();
    for (int other = MEMBARRIER_CMD_PRIVATE_EXPEDITED; other <= 128; other *= 4)
        CHECK(!barrier(other) == (other == kind));
    return barrier(GET_REGISTRATIONS) == before;
}

int main(void)
{
    int ends[2];
    char mark;
    pid_t children[4];
    CHECK(!pipe(ends));
    for (int i = 0; i < 4; i++) {
        if (!(children[i] = fork()))
            _exit(!keeps(MEMBARRIER_CMD_GLOBAL_EXPEDITED << 2 * i, ends[1]));
        CHECK(read(ends[0], &mark, 1) == 1);
    }
    checkpoint();
    for (int i = 0; i < 4; i++)
        CHECK(succeeded(children[i]));
    return passed();
}
