/*
 * dirty COLD HOT [RESERVED]: fills so many MiB once, and keeps rewriting so many more. With RESERVED, its cold
 * pages are spread over so many GiB. SIGUSR1 ends the rewriting.
 */
#include <signal.h>

#include "probe.h"

static volatile bool calm;

static void calm_down(int number)
{
    calm = true;
}

int main(int count, char **arguments)
{
    long cold = atol(arguments[1]) << 8, hot = atol(arguments[2]) << 8, round = 0;
    long stride = count > 3 ? (atol(arguments[3]) << 30) / cold & -PAGE : PAGE;
    char *once = map_private(cold * stride, PROT_READ | PROT_WRITE, MAP_NORESERVE);
    char *again = map_private((hot + 1) * PAGE, PROT_READ | PROT_WRITE, 0);
    CHECK(!madvise(once, cold * stride, MADV_NOHUGEPAGE) && signal(SIGUSR1, calm_down) != SIG_ERR);
    for (long i = 0; i < cold; i++)
        *(long *)(once + i * stride) = check_nonce + i;
    announce_ready();
    for (; hot && !calm && !may_go(); usleep(1000), round++)
        for (long i = 0; i < hot; i++)
            CHECK(((long *)(again + i * PAGE))[0]++ == round);
    wait_for_go();
    for (long i = 0; i < cold; i++)
        CHECK(*(long *)(once + i * stride) == (long)check_nonce + i);
    for (long i = 0; i < hot; i++)
        CHECK(*(long *)(again + i * PAGE) == round);
    return passed();
}
