/* A deleted file keeps its bytes, mode, times and name, and is one file for all who have it. */
#include "files.h"

int main(void)
{
    int fd = make_file("gone", "first"), other = open("gone", O_RDONLY);
    char *shared = map(PAGE, READ_WRITE, MAP_SHARED, fd), *private = map(PAGE, PROT_READ, MAP_PRIVATE, other);
    CHECK(!unlink("gone") && !fchmod(fd, 0040) && !futimens(fd, (struct timespec[]){{1, 2}, {3, 4}}));
    checkpoint();
    struct stat status = status_of(fd);
    CHECK(status.st_size == 5 && status.st_nlink == 0 && (status.st_mode & 07777) == 0040);
    CHECK(status.st_mtim.tv_sec == 3 && status.st_mtim.tv_nsec == 4);
    CHECK(link_ends_with(fd, "/gone (deleted)") && access("gone", F_OK));
    *shared = 'F';
    CHECK(write(fd, "!", 1) == 1 && holds(other, 0, "First!") && !strcmp(private, "First!"));
    return passed();
}
