/* Removed directories, one open and one the working directory, with their parent gone too. */
#include "files.h"

int main(void)
{
    int home = open(".", O_RDONLY);
    CHECK(!mkdir("a", 0700) && !mkdir("a/open", 0750) && !mkdir("a/cwd", 0700));
    int fd = open("a/open", O_RDONLY | O_DIRECTORY);
    CHECK(!rmdir("a/open") && !chdir("a/cwd") && !rmdir("../cwd") && !unlinkat(home, "a", AT_REMOVEDIR));
    checkpoint();
    CHECK(status_of(fd).st_mode == (S_IFDIR | 0750) && status_of(fd).st_nlink == 0);
    CHECK(link_ends_with(fd, "/a/open (deleted)") && link_ends_with(open(".", O_PATH), "/a/cwd (deleted)"));
    CHECK(creat("new", 0600) < 0 && errno == ENOENT && faccessat(home, "a", F_OK, 0));
    return passed();
}
