/* Threads come and go while the job is being frozen. */
#include <pthread.h>

#include "probe.h"

static long count;

static void *add(void *unused)
{
    __atomic_add_fetch(&count, 1, __ATOMIC_RELAXED);
    return unused;
}

int main(void)
{
    long made = 0;
    pthread_t threads[4];
    announce_ready();
    while (!may_go()) {
        for (int i = 0; i < 4; i++, made++)
            CHECK(!pthread_create(&threads[i], NULL, add, NULL));
        for (int i = 0; i < 4; i++)
            CHECK(!pthread_join(threads[i], NULL));
    }
    CHECK(count == made);
    return passed();
}
