/* Semaphores keep their values, last users and waiters, and an exit still undoes what it would have. */
#include <signal.h>
#include <sys/sem.h>

#include "files.h"

int main(void)
{
    int id = semget(IPC_PRIVATE, 4, 0600);
    CHECK(!semop(id, &(struct sembuf){1, 500, 0}, 1));
    pid_t holder = SLEEPER(semop(id, (struct sembuf[]){{1, -123, SEM_UNDO}, {2, 7, SEM_UNDO}}, 2));
    pid_t waiter = fork() ?: (_exit(semop(id, &(struct sembuf){3, -1, 0}, 1)), 0);
    WAIT_UNTIL(semctl(id, 2, GETVAL) && semctl(id, 3, GETNCNT));
    checkpoint();
    CHECK(semctl(id, 1, GETVAL) == 377 && semctl(id, 2, GETVAL) == 7 && semctl(id, 2, GETPID) == holder);
    CHECK(!kill(holder, SIGKILL) && !succeeded(holder));
    CHECK(semctl(id, 1, GETVAL) == 500 && semctl(id, 2, GETVAL) == 0);
    CHECK(!semop(id, &(struct sembuf){3, 1, 0}, 1) && succeeded(waiter) && !semctl(id, 0, IPC_RMID));
    return passed();
}
