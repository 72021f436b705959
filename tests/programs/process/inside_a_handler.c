/* Saved while a handler runs on the alternate stack. */
#include <signal.h>

#include "check.h"

static void handle(int number)
{
    stack_t stack;
    checkpoint();
    CHECK(number == SIGUSR1 && !sigaltstack(NULL, &stack) && stack.ss_flags == SS_ONSTACK);
}

int main(void)
{
    sigset_t mask;
    CHECK(!sigaltstack(&(stack_t){malloc(1 << 18), 0, 1 << 18}, NULL));
    CHECK(!sigaction(SIGUSR1, &(struct sigaction){.sa_handler = handle, .sa_flags = SA_ONSTACK}, NULL));
    CHECK(!raise(SIGUSR1) && !sigprocmask(SIG_BLOCK, NULL, &mask) && !sigismember(&mask, SIGUSR1));
    return passed();
}
