/* Writes files in several ways and syncs none. After a power cut they must agree with its memory. */
#include "check.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

static char data[64 * 1024];

static int create(const char *path, int flags)
{
    int file = open(path, O_CREAT | O_EXCL | flags, 0600);
    CHECK(write(file, data, sizeof data) == sizeof data);
    return file;
}

static bool holds_data(const char *path)
{
    static char found[sizeof data + 1];
    int file = open(path, O_RDONLY);
    return read(file, found, sizeof found) == sizeof data && memcmp(found, data, sizeof data) == 0;
}

int main(void)
{
    /* These two are on the disk with older bytes, so that changing them allocates nothing. */
    int overwritten = create("overwritten", O_RDWR);
    int mapped = create("mapped", O_RDWR);
    CHECK(close(create("removed", O_WRONLY)) == 0);
    sync();

    CHECK(getrandom(data, sizeof data, 0) == sizeof data);
    CHECK(pwrite(overwritten, data, sizeof data, 0) == sizeof data);
    char *mapping = mmap(NULL, sizeof data, PROT_READ | PROT_WRITE, MAP_SHARED, mapped, 0);
    CHECK(mapping != MAP_FAILED && close(mapped) == 0);
    memcpy(mapping, data, sizeof data);
    int appended = create("appended", O_WRONLY | O_APPEND);
    CHECK(close(create("closed", O_WRONLY)) == 0);
    CHECK(mkdir("folder", 0700) == 0 && close(create("draft", O_WRONLY)) == 0);
    CHECK(rename("draft", "folder/renamed") == 0 && unlink("removed") == 0);

    checkpoint();

    CHECK(holds_data("overwritten"));
    CHECK(holds_data("mapped") && memcmp(mapping, data, sizeof data) == 0);
    CHECK(holds_data("appended") && lseek(appended, 0, SEEK_CUR) == sizeof data);
    CHECK(holds_data("closed"));
    CHECK(holds_data("folder/renamed") && access("draft", F_OK) != 0);
    CHECK(access("removed", F_OK) != 0);
    return passed();
}
