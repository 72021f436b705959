/* A directory that is half read goes on where it was, and the working directory has its path. */
#include <dirent.h>

#include "files.h"

enum { COUNT = 3000 };

static void read_names(DIR *directory, int most, char *seen)
{
    for (struct dirent *entry; most-- && (entry = readdir(directory));)
        if (entry->d_name[0] != '.')
            seen[atoi(entry->d_name)]++;
}

int main(void)
{
    static char seen[COUNT], before[PATH_MAX], after[PATH_MAX], name[16];
    CHECK(!mkdir("many", 0700) && !chdir("many") && getcwd(before, sizeof before));
    for (int i = 0; i < COUNT; i++) {
        sprintf(name, "%d", i);
        CHECK(i ? !link("0", name) : !mknod(name, 0600, 0));
    }
    DIR *directory = opendir(".");
    read_names(directory, 100, seen);
    checkpoint();
    read_names(directory, -1, seen);
    for (int i = 0; i < COUNT; i++)
        CHECK(seen[i] == 1);
    CHECK(getcwd(after, sizeof after) && !strcmp(before, after));
    return passed();
}
