/* The map is the same, with nothing of the restorer in it; so are the command line, auxv and exe. */
#include "probe.h"

static char before[4][1 << 15], after[1 << 15];

/* Neighbours may merge or split, so compare what each page is. */
static unsigned long digest(const char *maps)
{
    unsigned long sum = 0, start, end;
    char permissions[8];
    for (const char *line = maps; *line; line = strchr(line, '\n') + 1) {
        CHECK(sscanf(line, "%lx-%lx %4s", &start, &end, permissions) == 3);
        for (unsigned long page = start; page < end; page += PAGE)
            sum += (page >> 12) * *(unsigned *)permissions;
    }
    return sum;
}

int main(void)
{
    const char *files[] = {"/proc/self/cmdline", "/proc/self/environ", "/proc/self/auxv", "/proc/self/maps"};
    char exe[2][PATH_MAX] = {"", ""};
    size_t lengths[4];
    CHECK(sbrk(PAGE) != (void *)-1 && readlink("/proc/self/exe", exe[0], PATH_MAX) > 0);
    for (int i = 0; i < 4; i++)
        lengths[i] = slurp(files[i], before[i], sizeof before[i]);
    checkpoint();
    for (int i = 0; i < 3; i++)
        CHECK(slurp(files[i], after, sizeof after) == lengths[i] && !memcmp(before[i], after, lengths[i]));
    slurp(files[3], after, sizeof after);
    if (digest(after) != digest(before[3]))
        fprintf(stderr, "%s\n%s", before[3], after);
    CHECK(digest(after) == digest(before[3]));
    CHECK(strstr(after, "[heap]") && strstr(after, "[stack]") && strstr(after, "[vdso]"));
    CHECK(readlink("/proc/self/exe", exe[1], PATH_MAX) > 0 && !strcmp(exe[0], exe[1]));
    return passed();
}
