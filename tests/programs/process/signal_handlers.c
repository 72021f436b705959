/* Every action is as it was, also those of SIGTRAP and of the signals that Python ignores. */
#include <signal.h>

#include "check.h"

static volatile int handled;

static void handle(int number)
{
    handled = number;
}

int main(void)
{
    struct sigaction before[NSIG] = {0}, after, action = {.sa_handler = handle, .sa_flags = SA_RESTART};
    sigaddset(&action.sa_mask, SIGHUP);
    CHECK(signal(SIGPIPE, SIG_DFL) == SIG_DFL && signal(SIGTRAP, SIG_IGN) == SIG_DFL);
    CHECK(!sigaction(SIGUSR1, &action, NULL) && !sigaction(SIGRTMAX, &action, NULL));
    CHECK(!sigaction(SIGCHLD, &(struct sigaction){.sa_flags = SA_NOCLDWAIT}, NULL));
    for (int number = 1; number < NSIG; number++)
        sigaction(number, NULL, &before[number]);
    checkpoint();
    for (int number = 1; number < NSIG; number++)
        if (!sigaction(number, NULL, &after))
            CHECK(after.sa_handler == before[number].sa_handler && after.sa_flags == before[number].sa_flags &&
                  !memcmp(&after.sa_mask, &before[number].sa_mask, 8));
    CHECK(!handled && !raise(SIGRTMAX) && handled == SIGRTMAX);
    return passed();
}
