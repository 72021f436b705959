/* A file that has lost the name it was opened by is still the file under its other name. */
#include "files.h"

int main(void)
{
    CHECK(!mkdir("here", 0700) && !mkdir("there", 0700));
    int fd = make_file("here/old", "one");
    CHECK(!link("here/old", "there/new") && !unlink("here/old"));
    int first = make_file("first", ""), second = link("first", "second") ?: open("second", O_RDONLY);
    checkpoint();
    CHECK(write(fd, " two", 4) == 4 && holds(open("there/new", O_RDONLY), 0, "one two"));
    CHECK(link_ends_with(first, "/first") && link_ends_with(second, "/second"));
    return passed();
}
