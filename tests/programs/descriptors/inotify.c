/* Watches keep their numbers and masks, and report nothing of the save or the restore. */
#include "descriptors.h"

int main(void)
{
    int inotify = inotify_init();
    CHECK(!mkdir("a", 0700) && !mkdir("a/b", 0700) && !close(creat("a/b/file", 0600)) && !symlink("b", "a/link"));
    int held = open("a/held", O_CREAT | O_WRONLY, 0600);
    CHECK(!inotify_rm_watch(inotify, inotify_add_watch(inotify, ".", IN_CREATE)));
    CHECK(reports(inotify, 1, IN_IGNORED));
    int top = inotify_add_watch(inotify, "a", IN_CREATE | IN_MODIFY | IN_CLOSE_WRITE);
    int file = inotify_add_watch(inotify, "a/b/file", IN_ATTRIB | IN_ONESHOT);
    int link = inotify_add_watch(inotify, "a/link", IN_DELETE_SELF | IN_DONT_FOLLOW);
    CHECK(!rename("a/b", "a/c"));
    checkpoint();
    CHECK(!readiness(inotify) && !close(held) && reports(inotify, top, IN_CLOSE_WRITE));
    CHECK(!chmod("a/c/file", 0400) && reports(inotify, file, IN_ATTRIB) && reports(inotify, file, IN_IGNORED));
    CHECK(!unlink("a/link") && reports(inotify, link, IN_DELETE_SELF));
    CHECK(inotify_add_watch(inotify, ".", IN_CREATE) == link + 1);
    return passed();
}
