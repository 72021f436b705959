/* For LD_PRELOAD: /proc/PID/status has no Seccomp_filters line, as on RHEL 8. */
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

ssize_t read(int fd, void *buffer, size_t size)
{
    static const char field[] = "Seccomp_filters:\t";
    ssize_t length = syscall(SYS_read, fd, buffer, size);
    char *found = length > 0 ? memmem(buffer, length, field, strlen(field)) : NULL;
    if (found)
        memset(found, '-', strlen("Seccomp"));
    return length;
}
