/* Descriptors in flight stay with their byte of the stream; one is a socket with another in it. */
#include "net.h"

int main(void)
{
    int outer[2], inner[2], file = open("file", O_RDWR | O_CREAT, 0600);
    CHECK(!socketpair(AF_UNIX, SOCK_STREAM, 0, outer) && !socketpair(AF_UNIX, SOCK_DGRAM, 0, inner));
    CHECK(write(file, "12345", 5) == 5);
    hand_over(inner[0], "nested", dup(file));
    say(outer[0], "header");
    hand_over(outer[0], "socket", inner[1]);
    say(outer[0], "trailer");
    checkpoint();
    CHECK(take_over(outer[1], "header") < 0);
    int received = take_over(outer[1], "socket"), copy = take_over(received, "nested");
    CHECK(take_over(outer[1], "trailer") < 0);
    CHECK(lseek(copy, 1, SEEK_CUR) == 6 && lseek(file, 0, SEEK_CUR) == 6);
    say(inner[0], "alive");
    CHECK(hears(received, "alive"));
    return passed();
}
