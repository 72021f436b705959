/* A copy of a standard stream follows it. A /dev/null that the job opened is no stream. */
#include "descriptors.h"

int main(void)
{
    struct stat copy, stream;
    int output = dup(1), error = dup(2), null = open("/dev/null", O_WRONLY);
    checkpoint();
    CHECK(!fstat(output, &copy) && !fstat(1, &stream) && copy.st_ino == stream.st_ino);
    CHECK(!fstat(error, &copy) && copy.st_ino != stream.st_ino);
    CHECK(!fstat(2, &stream) && copy.st_ino == stream.st_ino);
    CHECK((fcntl(null, F_GETFL) & O_ACCMODE) == O_WRONLY);
    return passed();
}
