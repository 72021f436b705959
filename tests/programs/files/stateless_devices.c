/* /dev/null and its like, open and mapped. */
#include "files.h"

int main(void)
{
    int null = open("/dev/null", O_WRONLY), zero = open("/dev/zero", O_RDWR);
    int full = open("/dev/full", O_WRONLY), random = open("/dev/urandom", O_RDONLY);
    char *private = map(PAGE, READ_WRITE, MAP_PRIVATE, zero), *shared = map(PAGE, READ_WRITE, MAP_SHARED, zero);
    *private = 1, *shared = 2;
    checkpoint();
    long word = 1;
    CHECK(write(null, "x", 1) == 1 && read(null, &word, 1) < 0);
    CHECK(read(zero, &word, sizeof word) == sizeof word && !word);
    CHECK(write(full, "x", 1) < 0 && errno == ENOSPC);
    CHECK(read(random, &word, sizeof word) == sizeof word && word);
    CHECK(IN_CHILD(++*private && ++*shared) && *private == 1 && *shared == 3);
    return passed();
}
