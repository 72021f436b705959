/* A watch on a file that has no name any more. */
#include "descriptors.h"

int main(void)
{
    int inotify = inotify_init(), file = open("file", O_CREAT | O_RDWR, 0600);
    int number = inotify_add_watch(inotify, "file", IN_MODIFY | IN_DELETE_SELF);
    put(file, "before");
    CHECK(!unlink("file") && reports(inotify, number, IN_MODIFY));
    checkpoint();
    CHECK(!readiness(inotify));
    put(file, "after");
    CHECK(reports(inotify, number, IN_MODIFY) && !close(file) && reports(inotify, number, IN_DELETE_SELF));
    return passed();
}
