/*
 * Takes pairs of a way to hold something and its name, and goes through a checkpoint. Then it writes "after"
 * to what it may write, and prints "NUMBER: TEXT" for what it may read. Only root can use "user".
 */
#include <dirent.h>
#include <dlfcn.h>
#include <sys/file.h>
#include <sys/shm.h>

#include "../files.h"

struct held {
    int fd;
    char *memory;
    bool stores;
    const char *(*version)(void);
};

static struct held take(const char *way, const char *name)
{
    static const struct {
        const char *way;
        int flags, sharing;
    } ways[] = {
        {"read", O_RDONLY, 0},   {"append", O_WRONLY | O_APPEND, 0}, {"write", O_WRONLY, 0},
        {"update", O_RDWR, 0},   {"lock", O_RDONLY, 0},              {"private", O_RDONLY, MAP_PRIVATE},
        {"view", O_RDONLY, MAP_SHARED}, {"store", O_RDWR, MAP_SHARED},
    };
    struct held held = {.fd = -1};
    for (size_t i = 0; i < sizeof ways / sizeof *ways; i++) {
        if (strcmp(way, ways[i].way))
            continue;
        int fd = open(name, ways[i].flags);
        CHECK(fd >= 0 && (strcmp(way, "lock") || !flock(fd, LOCK_EX)));
        if (!ways[i].sharing)
            return lseek(fd, 0, SEEK_END), (struct held){.fd = fd};
        held.stores = ways[i].flags == O_RDWR;
        held.memory = map(status_of(fd).st_size, held.stores ? READ_WRITE : PROT_READ, ways[i].sharing, fd);
        close(fd);
    }
    if (!strcmp(way, "library"))
        CHECK((held.version = dlsym(dlopen(name, RTLD_NOW), "version")));
    if (!strcmp(way, "cwd"))
        CHECK(!chdir(name));
    if (!strcmp(way, "list"))
        CHECK(readdir(opendir(name)));
    if (!strcmp(way, "user"))
        CHECK(!setgid(atoi(name)) && !setuid(atoi(name)));
    if (!strcmp(way, "sysv") || !strcmp(way, "detached")) {
        int id = shmget(atoi(name), 3 * PAGE, IPC_CREAT | IPC_EXCL | 0600);
        strcpy(held.memory = shmat(id, NULL, 0), "before");
        printf("segment %d\n", id);
        CHECK(!strcmp(way, "sysv") || !shmdt(held.memory));
        held.fd = id;
    }
    return held;
}

static void use(int number, const char *way, const char *name, struct held held)
{
    char text[64] = "";
    if (!strcmp(way, "sysv") || !strcmp(way, "detached")) {
        CHECK(shmget(atoi(name), 0, 0) == held.fd);
        char *again = shmat(held.fd, NULL, 0);
        strcpy(again + PAGE, "shared");
        CHECK(strcmp(way, "sysv") || !strcmp(held.memory + PAGE, "shared"));
        CHECK(!shmctl(held.fd, IPC_RMID, NULL));
        held = (struct held){.fd = -1, .memory = again};
    }
    if (held.memory || held.version)
        snprintf(text, sizeof text, "%.20s", held.memory ?: held.version());
    else
        (void)!pread(held.fd, text, 20, 0);
    printf("%d: %s\n", number, text);
    if (held.stores)
        memcpy(held.memory, "after", 5);
    (void)!write(held.fd, "after", 5);
}

int main(int argc, char **argv)
{
    struct held held[argc];
    setlinebuf(stdout);
    for (int i = 1; i < argc; i += 2)
        held[i] = take(argv[i], argv[i + 1]);
    checkpoint();
    for (int i = 1; i < argc; i += 2)
        use(i / 2, argv[i], argv[i + 1], held[i]);
    return passed();
}
