/* A file about a process that is gone cannot be opened again. */
// refused: /status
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
    CHECK(fd >= 0 && !kill(child, SIGKILL) && !succeeded(child));
    checkpoint();
    CHECK(read(fd, path, 1) < 0 && errno == ESRCH);
    return passed();
}
