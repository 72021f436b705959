/* Packets keep their bounds, also when plain bytes follow. */
#include "descriptors.h"

int main(void)
{
    int ends[2];
    CHECK(!pipe2(ends, O_DIRECT));
    put(ends[1], "first");
    put(ends[1], "2");
    put(ends[1], "third");
    CHECK(!fcntl(ends[1], F_SETFL, 0));
    put(ends[1], "plain");
    CHECK(!fcntl(ends[1], F_SETFL, O_DIRECT));
    checkpoint();
    char byte;
    CHECK(read(ends[0], &byte, 1) == 1 && gives(ends[0], "2") && gives(ends[0], "third"));
    CHECK(read(ends[0], &byte, 1) == 1 && gives(ends[0], "lain") && fcntl(ends[1], F_GETFL) & O_DIRECT);
    return passed();
}
