/* Objects that bear no live process's ID: never used, or made by a child that has ended. */
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/shm.h>

#include "../files.h"

int main(void)
{
    key_t key = check_nonce % INT_MAX + 1;
    int set = semget(key, 2, IPC_CREAT | 0600), queue = msgget(key, IPC_CREAT | 0600);
    CHECK(IN_CHILD(strcpy(shmat(shmget(key, PAGE, IPC_CREAT | 0600), NULL, 0), "left behind")));
    checkpoint();
    int segment = shmget(key, 0, 0);
    CHECK(segment >= 0 && !strcmp(shmat(segment, NULL, 0), "left behind") && !shmctl(segment, IPC_RMID, NULL));
    CHECK(semget(key, 2, 0) == set && !semctl(set, 0, IPC_RMID));
    CHECK(msgget(key, 0) == queue && !msgctl(queue, IPC_RMID, NULL));
    return passed();
}
