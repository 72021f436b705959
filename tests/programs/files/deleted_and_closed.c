/* A deleted file that is only mapped: its own pages, the private copies, and a page past its end. */
#include "files.h"

int main(void)
{
    int fd = make_file("gone", "one");
    CHECK(pwrite(fd, "two", 3, PAGE) == 3);
    char *copied = map(3 * PAGE, READ_WRITE, MAP_PRIVATE, fd), *clean = map(3 * PAGE, PROT_NONE, MAP_PRIVATE, fd);
    strcpy(copied, "mine");
    CHECK(!unlink("gone") && !close(fd));
    checkpoint();
    CHECK(!mprotect(clean, 2 * PAGE, PROT_READ) && !strcmp(clean, "one") && !strcmp(clean + PAGE, "two"));
    CHECK(!strcmp(copied, "mine") && !strcmp(copied + PAGE, "two"));
    CHECK(!madvise(copied, PAGE, MADV_DONTNEED) && !strcmp(copied, "one"));
    return passed();
}
