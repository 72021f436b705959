// refused: has its own descriptor table
#include <pthread.h>
#include <sched.h>

#include "check.h"

static void *leave(void *unused)
{
    CHECK(!unshare(CLONE_FILES));
    checkpoint();
    return unused;
}

int main(void)
{
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, leave, NULL) && !pthread_join(thread, NULL));
    return passed();
}
