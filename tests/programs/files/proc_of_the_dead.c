/* A file about a process that is gone still says so. */
#include <signal.h>

#include "files.h"

int main(void)
{
    char path[64];
    pid_t child = fork();
    if (!child)
        return pause();
    sprintf(path, "/proc/%d/status", child);
    int fd = open(path, O_RDONLY);
    CHECK(fd >= 0 && read(fd, path, sizeof path) > 0 && !kill(child, SIGKILL) && !succeeded(child));
    checkpoint();
    CHECK(pread(fd, path, 1, 0) < 0 && errno == ESRCH && kill(child, 0) && errno == ESRCH);
    return passed();
}
