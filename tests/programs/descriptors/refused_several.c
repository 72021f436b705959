/* A refusal names everything that stands in the way. */
// refused: is a fanotify group, which cannot be saved; descriptor 4 of refused_several
// needs: root
#include <sys/fanotify.h>

#include "descriptors.h"

int main(void)
{
    int group = fanotify_init(FAN_CLASS_NOTIF, O_RDONLY), log = open("/dev/kmsg", O_WRONLY);
    CHECK(group == 3 && log == 4);
    checkpoint();
    CHECK(!close(group) && !close(log));
    return passed();
}
