/* A file made with O_TMPFILE keeps its attributes, and can still be given a name. */
#include <sys/xattr.h>

#include "files.h"

int main(void)
{
    char path[64];
    int fd = open(".", O_TMPFILE | O_WRONLY, 0640);
    CHECK(write(fd, "draft", 5) == 5 && !fsetxattr(fd, "user.note", "x", 1, 0));
    checkpoint();
    CHECK(fgetxattr(fd, "user.note", path, sizeof path) == 1 && *path == 'x');
    sprintf(path, "/proc/self/fd/%d", fd);
    CHECK(!linkat(AT_FDCWD, path, AT_FDCWD, "final", AT_SYMLINK_FOLLOW));
    CHECK(holds(open("final", O_RDONLY), 0, "draft") && (status_of(fd).st_mode & 0777) == 0640);
    return passed();
}
