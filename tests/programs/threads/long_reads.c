/* Reads that never wait are cut short only by a signal, and dd relies on that. */
#include <pthread.h>

#include "probe.h"

#define SIZE (4 << 20)

static void *keep_reading(void *path)
{
    char *bytes = map_private(SIZE, PROT_READ | PROT_WRITE, 0);
    int fd = path ? open(path, O_RDONLY) : -1;
    while (!may_go())
        CHECK((path ? read(fd, bytes, SIZE) : syscall(SYS_getrandom, bytes, SIZE, 0)) == SIZE);
    return NULL;
}

int main(void)
{
    char *paths[] = {"/dev/zero", "/dev/urandom", NULL};
    pthread_t threads[3];
    for (int i = 0; i < 3; i++)
        CHECK(!pthread_create(&threads[i], NULL, keep_reading, paths[i]));
    checkpoint();
    for (int i = 0; i < 3; i++)
        CHECK(!pthread_join(threads[i], NULL));
    return passed();
}
