/* The pieces of the vDSO stay unmapped, or where the program has moved them. */
#include "probe.h"

/* The C library reads clocks through the vDSO, so nothing here may. */
static void list_pieces(char *list, const char *unmapped, const char *moved)
{
    static char maps[1 << 16];
    slurp("/proc/self/maps", maps, sizeof maps);
    *list = 0;
    for (char *line = strtok(maps, "\n"); line; line = strtok(NULL, "\n")) {
        char *start, *end;
        if (!strstr(line, "[vvar") && !strstr(line, "[vdso]"))
            continue;
        CHECK(sscanf(line, "%p-%p", &start, &end) == 2);
        size_t size = end - start;
        if (unmapped && strstr(line, unmapped))
            CHECK(!munmap(start, size));
        else if (moved && strstr(line, moved))
            CHECK(mremap(start, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, map_private(size, 0, 0)) != MAP_FAILED);
        strcat(list, line);
    }
}

static bool stays(const char *unmapped, const char *moved, int told)
{
    char before[1024], after[1024];
    list_pieces(before, unmapped, moved);
    list_pieces(before, NULL, NULL);
    CHECK(write(told, ".", 1) == 1);
    wait_for_go();
    list_pieces(after, NULL, NULL);
    return !strcmp(before, after);
}

int main(void)
{
    const char *changes[][2] = {{"[v", NULL}, {"[vdso]", NULL}, {"[vvar", NULL}, {NULL, "[vdso]"}};
    int ends[2];
    char mark;
    pid_t children[4];
    CHECK(!pipe(ends));
    for (int i = 0; i < 4; i++) {
        if (!(children[i] = fork()))
            _exit(!stays(changes[i][0], changes[i][1], ends[1]));
        CHECK(read(ends[0], &mark, 1) == 1);
    }
    checkpoint();
    for (int i = 0; i < 4; i++)
        CHECK(succeeded(children[i]));
    return passed();
}
