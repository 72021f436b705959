/* The holes of a deleted file stay holes, however large. */
#include "files.h"

int main(void)
{
    const off_t far = 1L << 38;
    int fd = make_file("gone", "");
    CHECK(!unlink("gone") && !ftruncate(fd, 2 * far + 1));
    for (int i = 1; i < 200; i += 2)
        CHECK(pwrite(fd, "near", 4, i * PAGE) == 4);
    CHECK(pwrite(fd, "far", 3, far) == 3);
    checkpoint();
    CHECK(status_of(fd).st_size == 2 * far + 1 && status_of(fd).st_blocks < 2000 && holds(fd, far, "far"));
    for (int i = 1; i < 200; i += 2) {
        CHECK(holds(fd, i * PAGE, "near") && lseek(fd, (i - 1) * PAGE, SEEK_DATA) == i * PAGE);
        CHECK(lseek(fd, i * PAGE, SEEK_HOLE) == (i + 1) * PAGE);
    }
    return passed();
}
