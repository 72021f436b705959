/* Root needs no no_new_privs to confine itself. */
// refused: has confined itself with Landlock
// needs: root
#include <linux/landlock.h>
#include <sys/stat.h>

#include "probe.h"

int main(void)
{
    struct landlock_ruleset_attr rules = {.handled_access_fs = LANDLOCK_ACCESS_FS_MAKE_FIFO};
    int fd = syscall(SYS_landlock_create_ruleset, &rules, sizeof rules, 0);
    CHECK(!syscall(SYS_landlock_restrict_self, fd, 0) && !close(fd));
    checkpoint();
    CHECK(mkfifo("fifo", 0600) && errno == EACCES);
    return passed();
}
