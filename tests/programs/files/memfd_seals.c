/* Seals come back, and so does a writable mapping that is older than its seal. */
#include "files.h"

static int sealable(void)
{
    int fd = memfd_create("sealed", MFD_ALLOW_SEALING);
    CHECK(write(fd, "text", 4) == 4);
    return fd;
}

int main(void)
{
    const int all = F_SEAL_WRITE | F_SEAL_GROW | F_SEAL_SHRINK | F_SEAL_SEAL;
    int fixed = sealable(), future = sealable(), unsealed = sealable();
    char *older = map(PAGE, READ_WRITE, MAP_SHARED, future);
    CHECK(!fcntl(fixed, F_ADD_SEALS, all) && !fcntl(future, F_ADD_SEALS, F_SEAL_FUTURE_WRITE));
    char *newer = map(PAGE, PROT_READ, MAP_SHARED, future);
    checkpoint();
    CHECK(fcntl(fixed, F_GET_SEALS) == all && holds(fixed, 0, "text"));
    CHECK(fcntl(future, F_GET_SEALS) == F_SEAL_FUTURE_WRITE && mprotect(newer, PAGE, READ_WRITE));
    *older = 'n';
    CHECK(!strcmp(newer, "next"));
    CHECK(!fcntl(unsealed, F_ADD_SEALS, F_SEAL_WRITE));
    return passed();
}
