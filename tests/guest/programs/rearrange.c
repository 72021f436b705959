/* Several processes change files in every way, in directories that they share but under names of their own.
 * All that a process finds in its files goes into what it does next, so one wrong byte changes the outcome.
 *
 * Without arguments each works until /run/stop exists, and then notes its number of steps in out/steps.N.
 * With those numbers as arguments, a second run must leave the same files. */
#include "check.h"

#include <fcntl.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/wait.h>

#define WORKERS 3
#define NAMES 5
#define LONGEST 20000
#define HELD (4 * 4096)

static int worker;
static uint64_t state;

/* These stay open or mapped, so they change with no call that names them. */
static int log_fd, held_fd;
static char *held_map;

static void absorb(uint64_t value)
{
    state = (state ^ value) * 0x9e3779b97f4a7c15 + 1;
    state ^= state >> 29;
}

static unsigned below(unsigned limit)
{
    absorb(0);
    return state % limit;
}

/* A call may well fail, as long as it does so in every run. */
static int outcome(int result)
{
    absorb(result < 0 ? errno : 0);
    return result;
}

static void fill(char *data, size_t length)
{
    unsigned first = below(256), stride = below(256);
    for (size_t i = 0; i < length; i++)
        data[i] = first + i * stride + i / 256;
}

static void write_some(int fd, off_t offset)
{
    char data[6000];
    size_t length = 1 + below(sizeof data);
    fill(data, length);
    CHECK(pwrite(fd, data, length, offset) == (ssize_t)length);
}

typedef struct {
    char text[32];
} Path;

static Path own_name(const char *prefix, unsigned number)
{
    Path path;
    snprintf(path.text, sizeof path.text, "%s%d%c", prefix, worker, 'a' + number);
    return path;
}

/* The first NAMES are at the top. The others are in the first two of those, whenever these are directories. */
static Path path_of(unsigned number)
{
    char parent[8] = "";
    if (number >= NAMES)
        snprintf(parent, sizeof parent, "%.2s/", own_name("", number / NAMES - 1).text);
    return own_name(parent, number % NAMES);
}

static Path any_path(void)
{
    return path_of(below(2) ? below(NAMES) : below(3 * NAMES));
}

static void absorb_file(const char *path)
{
    struct stat status;
    uint64_t words[512];
    if (outcome(lstat(path, &status)) < 0)
        return;
    absorb(status.st_mode);
    if (S_ISLNK(status.st_mode)) {
        words[0] = 0;
        CHECK(readlink(path, (char *)words, sizeof *words) > 0);
        absorb(words[0]);
    } else if (S_ISREG(status.st_mode)) {
        absorb(status.st_size << 8 | status.st_nlink);
        int fd = open(path, O_RDONLY);
        CHECK(fd >= 0);
        while (read(fd, memset(words, 0, sizeof words), sizeof words) > 0)
            for (unsigned i = 0; i < 512; i++)
                absorb(words[i]);
        close(fd);
    }
}

static void write_through_mapping(int fd, off_t size)
{
    char *map = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(map != MAP_FAILED);
    unsigned start = below(size);
    fill(map + start, 1 + below(size - start));
    CHECK(munmap(map, size) == 0);
}

static void change_contents(const char *path)
{
    const int flags[] = {O_WRONLY | O_CREAT | O_TRUNC, O_WRONLY | O_CREAT | O_EXCL,
                         O_WRONLY | O_CREAT | O_APPEND, O_WRONLY, O_RDWR};
    int chosen = flags[below(5)], fd = outcome(open(path, chosen, 0644));
    if (fd < 0)
        return;
    off_t size = lseek(fd, 0, SEEK_END);
    if (chosen == O_RDWR && size > 0)
        write_through_mapping(fd, size);
    else if (size > LONGEST)
        CHECK(ftruncate(fd, below(LONGEST)) == 0);
    else
        write_some(fd, below(size + 1));
    if (below(16) == 0)
        CHECK(fsync(fd) == 0);
    close(fd);
}

static void take_step(unsigned step)
{
    const mode_t modes[] = {0700, 0755, 0750, 0500};
    Path first = any_path(), second = any_path();
    const char *path = first.text, *other = second.text;
    absorb_file(path);
    switch (below(16)) {
    case 0: outcome(truncate(path, below(LONGEST))); break;
    case 1:
    case 2: outcome(rename(path, other)); break;
    case 3: outcome(link(path, other)); break;
    case 4:
    case 5: outcome(unlink(path)); break;
    case 6: outcome(mkdir(below(2) ? path : path_of(below(2)).text, 0755)); break;
    case 7: outcome(rmdir(path)); break;
    case 8: outcome(symlink(other, path)); break;
    case 9: outcome(chmod(path, modes[below(below(2) ? 4 : 3)])); break;
    case 10: write_some(held_fd, below(HELD)); break;
    case 11: fill(held_map + below(HELD - 100), 100); break;
    default: change_contents(path);
    }
    if (step % 8 == 0) {
        for (unsigned number = 0; number < 3 * NAMES; number++)
            absorb_file(path_of(number).text);
        absorb_file(own_name("held", 0).text);
        absorb_file(own_name("held", 1).text);
    }
    CHECK(dprintf(log_fd, "%u %016lx\n", step, state) > 0);
}

static void work(const char *limit)
{
    state = worker;
    log_fd = open(own_name("log", 0).text, O_WRONLY | O_CREAT | O_APPEND, 0644);
    held_fd = open(own_name("held", 0).text, O_RDWR | O_CREAT, 0644);
    int mapped = open(own_name("held", 1).text, O_RDWR | O_CREAT, 0644);
    CHECK(log_fd >= 0 && held_fd >= 0 && ftruncate(mapped, HELD) == 0);
    held_map = mmap(NULL, HELD, PROT_READ | PROT_WRITE, MAP_SHARED, mapped, 0);
    CHECK(held_map != MAP_FAILED && close(mapped) == 0);

    unsigned steps = 0;
    while (limit ? steps < strtoul(limit, NULL, 10) : access("/run/stop", F_OK) != 0) {
        take_step(steps++);
        if (!limit)
            usleep(2000);
    }
    char name[16];
    snprintf(name, sizeof name, "steps.%d", worker);
    CHECK(dprintf(creat(name, 0644), "%u\n", steps) > 0);
}

int main(int argc, char **argv)
{
    /* This fails in a program that was started again instead of resumed. */
    CHECK(mkdir("out", 0755) == 0 && chdir("out") == 0);
    for (worker = 0; worker < WORKERS; worker++)
        if (fork() == 0) {
            work(argc > WORKERS ? argv[1 + worker] : NULL);
            return 0;
        }
    for (int i = 0, status; i < WORKERS; i++)
        CHECK(wait(&status) > 0 && status == 0);
    return passed();
}
