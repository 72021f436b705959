/* The kernel still marks a robust mutex whose owner ends. */
#include <pthread.h>

#include "probe.h"

static pthread_mutex_t mutex;
static volatile bool locked;

static void *own(void *unused)
{
    locked = !pthread_mutex_lock(&mutex);
    wait_for_go();
    return unused;
}

int main(void)
{
    pthread_t owner;
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    CHECK(!pthread_mutex_init(&mutex, &attributes) && !pthread_create(&owner, NULL, own, NULL));
    WAIT_UNTIL(locked);
    announce_ready();
    CHECK(pthread_mutex_lock(&mutex) == EOWNERDEAD);
    return passed();
}
