/* Events cannot be seen without taking them from the program. */
// refused: is an inotify instance with events that the program has not read yet
#include "descriptors.h"

int main(void)
{
    int inotify = inotify_init(), number = inotify_add_watch(inotify, ".", IN_CREATE);
    CHECK(!mkdir("new", 0700));
    checkpoint();
    CHECK(reports(inotify, number, IN_CREATE | IN_ISDIR));
    return passed();
}
