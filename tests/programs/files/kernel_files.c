/* Files under /proc and /sys are those of the restored job. */
#include "files.h"

static bool same_file(int fd, const char *path)
{
    struct stat now;
    return !stat(path, &now) && now.st_ino == status_of(fd).st_ino && now.st_dev == status_of(fd).st_dev;
}

int main(void)
{
    static char word[] = "before";
    int memory = open("/proc/self/mem", O_RDONLY), name = open("/proc/thread-self/comm", O_RDONLY);
    int all = open("/proc", O_RDONLY), meminfo = open("/proc/meminfo", O_RDONLY);
    int cpus = open("/sys/devices/system/cpu/online", O_RDONLY), namespace = open("/proc/self/ns/pid", O_RDONLY);
    int sockets = open("/proc/net/unix", O_RDONLY), setting = open("/proc/sys/kernel/ostype", O_RDONLY);
    char text[8] = "";
    CHECK(!access("/proc/net/unix", R_OK));
    CHECK(read(meminfo, text, 3) == 3 && !chdir("/proc/self/task"));
    checkpoint();
    strcpy(word, "after");
    CHECK(holds(memory, (off_t)word, "after") && holds(name, 0, "kernel_files") && holds(cpus, 0, "0"));
    CHECK(holds(sockets, 0, "Num") && holds(setting, 0, "Linux"));
    CHECK(read(meminfo, text, 5) == 5 && !strcmp(text, "Total"));
    CHECK(same_file(all, "/proc") && same_file(namespace, "/proc/self/ns/pid"));
    CHECK(same_file(open(".", O_PATH), "/proc/self/task"));
    return passed();
}
