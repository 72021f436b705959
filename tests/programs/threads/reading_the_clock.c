/* A thread that is mostly in the vDSO never sees its clock run backwards or leap. */
#include <pthread.h>

#include "probe.h"

static volatile bool stop;

static void *watch(void *unused)
{
    for (double last = seconds(CLOCK_MONOTONIC), now; !stop; last = now) {
        now = seconds(CLOCK_MONOTONIC);
        CHECK(now >= last && now < last + 100);
    }
    return unused;
}

int main(void)
{
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, watch, NULL));
    checkpoint();
    stop = true;
    CHECK(!pthread_join(thread, NULL));
    return passed();
}
