/* Unread events of every kind come back as a twin, which was read before the save, has told them. */
#include "descriptors.h"

static int watcher(void)
{
    int inotify = inotify_init1(IN_NONBLOCK), all = IN_ALL_EVENTS;
    CHECK(inotify_add_watch(inotify, "a", all) == 1 && inotify_add_watch(inotify, "b", all) == 2);
    CHECK(inotify_add_watch(inotify, "b/file", all) == 3 && inotify_add_watch(inotify, "c", all) == 4);
    return inotify;
}

/* Cookies differ from run to run; what counts is which are equal. */
static ssize_t read_events(int inotify, char *data, size_t room)
{
    ssize_t size = read(inotify, data, room);
    uint32_t last = 0, count = 0;
    for (struct inotify_event *event = (void *)data; (char *)event < data + size;
         event = (void *)(event->name + event->len)) {
        if (event->cookie) {
            count += event->cookie != last;
            last = event->cookie;
            event->cookie = count;
        }
    }
    return size;
}

int main(void)
{
    static char expected[4096], found[4096];
    CHECK(!mkdir("a", 0700) && !mkdir("b", 0700) && !mkdir("c", 0700) && !close(creat("b/file", 0600)));
    int inotify = watcher(), twin = watcher(), file = open("b/file", O_RDWR);
    put(file, "text");
    CHECK(pread(file, found, 1, 0) == 1 && !fchmod(file, 0400) && !close(file) && !close(open("a", O_RDONLY)));
    CHECK(!mkdir("a/new\n\xff", 0700) && !rename("a/new\n\xff", "a/old") && !rename("a/old", "b/old"));
    CHECK(!rename("b/file", "out") && !rename("out", "a/in") && !unlink("a/in") && !rmdir("c"));
    ssize_t size = read_events(twin, expected, sizeof expected);
    checkpoint();
    CHECK(size > 0 && read_events(inotify, found, sizeof found) == size && !memcmp(found, expected, size));
    CHECK(!rmdir("b/old") && reports(inotify, 2, IN_DELETE | IN_ISDIR) && !readiness(inotify));
    CHECK(inotify_add_watch(inotify, ".", IN_CREATE) == 5);
    return passed();
}
