/* Numbers, gaps, close-on-exec and shared status flags. */
#include "descriptors.h"

int main(void)
{
    CHECK(!close_range(3, ~0U, 0));
    int first = eventfd(0, 0), other = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    CHECK(dup3(first, 700, O_CLOEXEC) == 700 && dup2(other, 5) == 5 && dup2(first, 9) == 9);
    CHECK(!close(first) && !close(0));
    checkpoint();
    for (int fd = 0; fd < 1000; fd++) {
        int expected = fd == other || fd == 700 ? FD_CLOEXEC : fd == 1 || fd == 2 || fd == 5 || fd == 9 ? 0 : -1;
        CHECK(fcntl(fd, F_GETFD) == expected);
    }
    CHECK(fcntl(5, F_GETFL) & O_NONBLOCK && !(fcntl(9, F_GETFL) & O_NONBLOCK));
    CHECK(!fcntl(700, F_SETFL, O_NONBLOCK) && fcntl(9, F_GETFL) & O_NONBLOCK);
    return passed();
}
