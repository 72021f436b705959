/* A System V segment that ends with the job comes back with its ID, also in pieces. */
#include <sys/shm.h>

#include "files.h"

int main(void)
{
    int id = shmget(IPC_PRIVATE, 4 * PAGE - 1, 0640);
    char *whole = shmat(id, NULL, 0), *pieces = shmat(id, NULL, 0), *view = shmat(id, NULL, SHM_RDONLY);
    CHECK(!shmctl(id, IPC_RMID, NULL));
    strcpy(whole + 3 * PAGE, "last");
    CHECK(!munmap(pieces + PAGE, PAGE) && !mprotect(pieces + 3 * PAGE, PAGE, PROT_READ));
    checkpoint();
    struct shmid_ds status;
    *whole = 7;
    CHECK(*pieces == 7 && *view == 7 && !strcmp(pieces + 3 * PAGE, "last"));
    CHECK(mprotect(view, PAGE, READ_WRITE) && msync(pieces + PAGE, PAGE, 0));
    CHECK(!shmdt(pieces) && !shmdt(view) && !shmctl(id, IPC_STAT, &status));
    CHECK(status.shm_nattch == 1 && status.shm_segsz == 4 * PAGE - 1);
    CHECK(status.shm_perm.mode == (SHM_DEST | 0640) && status.shm_perm.uid == getuid());
    return passed();
}
