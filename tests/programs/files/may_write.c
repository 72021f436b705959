/* A shared mapping can be made writable afterwards exactly if it could before. */
#include "files.h"

int main(void)
{
    int writer = make_file("data", "old"), reader = open("data", O_RDONLY);
    char *may = map(PAGE, PROT_READ, MAP_SHARED, writer), *may_not = map(PAGE, PROT_READ, MAP_SHARED, reader);
    CHECK(!close(writer) && !close(reader));
    checkpoint();
    CHECK(mprotect(may_not, PAGE, READ_WRITE) && errno == EACCES && !mprotect(may, PAGE, READ_WRITE));
    strcpy(may, "new");
    CHECK(!strcmp(may_not, "new") && holds(open("data", O_RDONLY), 0, "new"));
    return passed();
}
