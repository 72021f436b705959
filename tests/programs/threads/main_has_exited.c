/* The process lives on in another thread. */
#include <pthread.h>

#include "probe.h"

static void *carry_on(void *secret)
{
    pid_t pid = getpid(), tid = gettid();
    int fd = open("/dev/zero", O_RDONLY);
    WAIT_UNTIL(stat_field(pid, 3) == 'Z');
    checkpoint();
    CHECK(getpid() == pid && gettid() == tid && stat_field(pid, 3) == 'Z');
    CHECK(!strcmp(secret, "kept") && read(fd, secret, 1) == 1);
    exit(passed());
}

int main(void)
{
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, carry_on, strdup("kept")));
    syscall(SYS_exit, 0);
}
