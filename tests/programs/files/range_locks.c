/* POSIX locks go back to the process that had them, and OFD locks to the description. */
#include "files.h"

static bool lock(int fd, int command, short type, off_t start, off_t length)
{
    return !fcntl(fd, command, &(struct flock){type, SEEK_SET, start, length, 0});
}

static bool is_locked(int fd, short type, off_t start, off_t length, pid_t owner)
{
    struct flock found = {F_WRLCK, SEEK_SET, start, 1, 0};
    CHECK(!fcntl(fd, F_OFD_GETLK, &found));
    return found.l_type == type && found.l_start == start && found.l_len == length && found.l_pid == owner;
}

int main(void)
{
    int fd = make_file("data", "text"), probe = open("data", O_RDONLY);
    map(PAGE, PROT_READ, MAP_SHARED, fd);
    CHECK(lock(fd, F_SETLK, F_WRLCK, 0, 10) && lock(fd, F_OFD_SETLK, F_WRLCK, 1L << 40, 0));
    pid_t child = fork();
    if (!child) {
        CHECK(lock(fd, F_SETLK, F_RDLCK, 20, 5));
        /* This waits across the saves. */
        return !lock(fd, F_SETLKW, F_WRLCK, 0, 1);
    }
    while (!is_locked(probe, F_RDLCK, 20, 5, child))
        usleep(1000);
    checkpoint();
    CHECK(is_locked(probe, F_WRLCK, 0, 10, getpid()) && is_locked(probe, F_RDLCK, 20, 5, child));
    CHECK(is_locked(probe, F_WRLCK, 1L << 40, 0, -1));
    CHECK(lock(fd, F_SETLK, F_UNLCK, 0, 10) && succeeded(child));
    return passed();
}
