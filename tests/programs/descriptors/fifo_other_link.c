/* A FIFO that has lost the name that it was opened by is still the one under its other name. */
#include "descriptors.h"

int main(void)
{
    CHECK(!mkfifo("first", 0600) && !link("first", "second"));
    int fd = open("first", O_RDWR);
    put(fd, "before ");
    CHECK(!unlink("first"));
    checkpoint();
    put(open("second", O_WRONLY), "after");
    CHECK(gives(fd, "before after"));
    return passed();
}
