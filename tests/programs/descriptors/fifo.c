/* FIFOs with contents, after their writer, and before any. */
#include "descriptors.h"

int main(void)
{
    CHECK(!mkfifo("used\n (deleted)", 0640) && !mkfifo("fresh", 0600) && !mkfifo("left", 0600));
    int used = open("used\n (deleted)", O_RDWR), fresh = open("fresh", O_RDONLY | O_NONBLOCK);
    int left = open("left", O_RDONLY | O_NONBLOCK);
    CHECK(!close(open("left", O_WRONLY)));
    put(used, "waiting");
    checkpoint();
    CHECK(readiness(fresh) == 0 && readiness(left) == POLLHUP);
    CHECK(gives(open("used\n (deleted)", O_RDONLY), "waiting"));
    put(open("fresh", O_WRONLY), "by name");
    CHECK(gives(fresh, "by name"));
    return passed();
}
