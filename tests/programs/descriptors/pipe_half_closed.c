/* Pipes that have lost their writer or their reader. */
#include "descriptors.h"

int main(void)
{
    int drained[2], deaf[2];
    signal(SIGPIPE, SIG_IGN);
    CHECK(!pipe(drained) && !pipe(deaf));
    put(drained[1], "last words");
    put(deaf[1], "unheard");
    CHECK(!close(drained[1]) && !close(deaf[0]));
    checkpoint();
    CHECK(gives(drained[0], "last words") && gives(drained[0], "") && readiness(drained[0]) == POLLHUP);
    CHECK(write(deaf[1], "x", 1) == -1 && errno == EPIPE);
    return passed();
}
