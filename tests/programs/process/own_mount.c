// refused: the job has mounted
// needs: root
#include <sys/mount.h>
#include <sys/stat.h>

#include "check.h"

int main(void)
{
    CHECK(!mkdir("point", 0700) && !mount("none", "point", "tmpfs", 0, NULL));
    checkpoint();
    return passed();
}
