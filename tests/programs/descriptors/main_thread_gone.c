/* The descriptors of a process whose main thread has exited cannot be reached by a pidfd. */
#include <pthread.h>

#include "descriptors.h"

static int ends[2];
static pthread_t first;

static void *carry_on(void *unused)
{
    (void)unused;
    CHECK(!pthread_join(first, NULL));
    checkpoint();
    CHECK(gives(ends[0], "kept"));
    exit(passed());
}

int main(void)
{
    pthread_t second;
    first = pthread_self();
    CHECK(!pipe(ends));
    put(ends[1], "kept");
    CHECK(!pthread_create(&second, NULL, carry_on, NULL));
    pthread_exit(NULL);
}
