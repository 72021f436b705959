/* Any name will do, for a file that is open, mapped or deleted. */
#include "files.h"

int main(void)
{
    const char *names[] = {" two  words ", "new\nline", "not\\012a newline", "\xff\xfe", "alive (deleted)"};
    enum { COUNT = sizeof names / sizeof *names };
    int fds[COUNT];
    char *mapped[COUNT];
    CHECK(!mkdir("mapped", 0700) && !chdir("mapped"));
    for (int i = 0; i < COUNT; i++) {
        int fd = make_file(names[i], "old");
        mapped[i] = map(PAGE, READ_WRITE, MAP_SHARED, fd);
        close(fd);
    }
    CHECK(!chdir(".."));
    int dead = make_file("alive", "dead");
    CHECK(!unlink("alive"));
    for (int i = 0; i < COUNT; i++)
        fds[i] = make_file(names[i], names[i]);
    checkpoint();
    CHECK(holds(dead, 0, "dead") && status_of(dead).st_nlink == 0);
    CHECK(!chdir("mapped"));
    for (int i = 0; i < COUNT; i++) {
        CHECK(holds(fds[i], 0, names[i]) && link_ends_with(fds[i], names[i]) && status_of(fds[i]).st_nlink == 1);
        strcpy(mapped[i], "new");
        CHECK(holds(open(names[i], O_RDONLY), 0, "new"));
    }
    return passed();
}
