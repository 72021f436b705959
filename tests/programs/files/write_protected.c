/* A file that was made read-only after it was opened can still be written. */
#include "files.h"

int main(void)
{
    int fd = open("object", O_WRONLY | O_CREAT, 0444);
    CHECK(write(fd, "one", 3) == 3);
    checkpoint();
    CHECK(write(fd, " two", 4) == 4 && holds(open("object", O_RDONLY), 0, "one two"));
    CHECK((status_of(fd).st_mode & 0777) == 0444);
    return passed();
}
