/* The kill that ends a persist must not mark a mutex in the user's file as abandoned. */
#include <pthread.h>

#include "probe.h"

int main(void)
{
    pthread_mutexattr_t kind;
    int fd = open("lock", O_RDWR | O_CREAT, 0600);
    CHECK(!ftruncate(fd, PAGE));
    pthread_mutex_t *mutex = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(!pthread_mutexattr_init(&kind) && !pthread_mutexattr_setrobust(&kind, PTHREAD_MUTEX_ROBUST));
    CHECK(!pthread_mutexattr_setpshared(&kind, PTHREAD_PROCESS_SHARED));
    CHECK(!pthread_mutex_init(mutex, &kind) && !pthread_mutex_lock(mutex));
    checkpoint();
    CHECK(!pthread_mutex_unlock(mutex) && !pthread_mutex_lock(mutex));
    return passed();
}
