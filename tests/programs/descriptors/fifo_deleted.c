/* A deleted FIFO, whose name another file has taken. */
#include "descriptors.h"

int main(void)
{
    struct stat about;
    CHECK(!mkfifo("fifo", 0700));
    int reader = open("fifo", O_RDONLY | O_NONBLOCK), writer = open("fifo", O_WRONLY);
    put(writer, "ghost");
    CHECK(!unlink("fifo") && !mkdir("fifo", 0700));
    checkpoint();
    put(writer, " story");
    CHECK(gives(reader, "ghost story") && !fstat(reader, &about));
    CHECK(about.st_nlink == 0 && about.st_mode == (S_IFIFO | 0700) && !rmdir("fifo"));
    return passed();
}
