/* Boots that go on from one snapshot would otherwise share their random numbers, and so their boot ID. */
#include "check.h"

#include <fcntl.h>
#include <linux/random.h>
#include <sys/ioctl.h>

int main(int argc, char **argv)
{
    int pool = open("/dev/urandom", O_WRONLY);
    CHECK(argc == 2 && write(pool, argv[1], strlen(argv[1])) > 0);
    CHECK(ioctl(pool, RNDRESEEDCRNG) == 0);
}
