/* Shared memory that needs a machine of its own: in swap, in huge pages, and with names that a reboot takes. */
#include "files/files.h"

#include <sys/shm.h>

#define HUGE (2L << 20)
#define KEY 42

int main(void)
{
    int named = shm_open("/named", O_RDWR | O_CREAT, 0600), huge = memfd_create("huge", MFD_HUGETLB);
    int id = (shmctl(shmget(IPC_PRIVATE, PAGE, 0600), IPC_RMID, NULL), shmget(KEY, HUGE, IPC_CREAT | 0600));
    CHECK(!ftruncate(named, HUGE) && !ftruncate(huge, HUGE));
    char *areas[] = {
        map(HUGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1),
        map(HUGE, READ_WRITE, MAP_SHARED, named),
        shmat(id, NULL, 0),
        map(HUGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_HUGETLB, -1),
        map(HUGE, READ_WRITE, MAP_SHARED, huge),
    };
    enum { COUNT = sizeof areas / sizeof *areas, SWAPPABLE = 3 };
    for (int i = 0; i < COUNT; i++) {
        memset(areas[i], i + 1, HUGE / 2);
        CHECK(i >= SWAPPABLE || !madvise(areas[i], HUGE, MADV_PAGEOUT));
    }
    checkpoint();
    for (int i = 0; i < COUNT; i++) {
        for (long at = 0; at < HUGE; at += PAGE)
            CHECK(areas[i][at] == (at < HUGE / 2 ? i + 1 : 0));
        CHECK(IN_CHILD(*areas[i] = 'x') && *areas[i] == 'x');
    }
    CHECK(holds(shm_open("/named", O_RDONLY, 0), 0, "x") && shmget(KEY, 0, 0) == id);
    CHECK(holds(huge, 0, "x") && status_of(huge).st_blksize == HUGE);
    return passed();
}
