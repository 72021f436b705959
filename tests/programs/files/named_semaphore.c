/* sem_open maps its file under a name that it then removes. */
#include <semaphore.h>

#include "files.h"

int main(void)
{
    char name[64];
    int value;
    sprintf(name, "/wpp-test-%llx", check_nonce);
    sem_t *semaphore = sem_open(name, O_CREAT | O_EXCL, 0600, 3);
    CHECK(semaphore != SEM_FAILED);
    checkpoint();
    sem_t *again = sem_open(name, 0);
    CHECK(again != SEM_FAILED && !sem_unlink(name) && !sem_post(again));
    CHECK(!sem_getvalue(semaphore, &value) && value == 4);
    return passed();
}
