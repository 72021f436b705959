/* Locks of flock belong to their description, also after the process that took them has gone. */
#include <sys/file.h>

#include "files.h"

int main(void)
{
    int exclusive = make_file("exclusive", ""), shared = make_file("shared", ""), gone = make_file("gone", "");
    int rival = open("gone", O_RDONLY);
    CHECK(IN_CHILD(!flock(exclusive, LOCK_EX)) && !flock(shared, LOCK_SH));
    CHECK(!flock(gone, LOCK_EX) && !unlink("gone"));
    checkpoint();
    CHECK(flock(open("exclusive", O_RDONLY), LOCK_SH | LOCK_NB) && flock(rival, LOCK_SH | LOCK_NB));
    int other = open("shared", O_RDONLY);
    CHECK(flock(other, LOCK_EX | LOCK_NB) && !flock(other, LOCK_SH | LOCK_NB));
    CHECK(!close(exclusive) && !flock(open("exclusive", O_RDONLY), LOCK_EX | LOCK_NB));
    return passed();
}
