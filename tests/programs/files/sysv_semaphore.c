/* System V semaphores are not saved. */
// refused: uses the System V semaphore set
#include <sys/sem.h>

#include "files.h"

int main(void)
{
    int id = semget(IPC_PRIVATE, 2, 0600);
    CHECK(!semop(id, &(struct sembuf){1, 5, 0}, 1));
    checkpoint();
    CHECK(semctl(id, 1, GETVAL) == 5 && !semctl(id, 0, IPC_RMID));
    return passed();
}
