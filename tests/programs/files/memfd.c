/* A memfd keeps its name, bytes and mappings, and can still be executed. */
#include "files.h"

int main(void)
{
    const char script[] = "#!/bin/true\n";
    int fd = memfd_create("some name", 0);
    CHECK(write(fd, script, strlen(script)) > 0);
    char *shared = map(PAGE, READ_WRITE, MAP_SHARED, fd), *private = map(PAGE, PROT_READ, MAP_PRIVATE, fd);
    checkpoint();
    CHECK(link_ends_with(fd, "/memfd:some name (deleted)") && fcntl(fd, F_GET_SEALS) == F_SEAL_SEAL);
    CHECK(IN_CHILD(!fexecve(fd, (char *[]){"true", NULL}, environ)));
    CHECK(write(fd, "more", 4) == 4 && !strcmp(shared + strlen(script), "more"));
    *shared = '?';
    CHECK(*private == '?' && holds(fd, 0, "?!"));
    return passed();
}
