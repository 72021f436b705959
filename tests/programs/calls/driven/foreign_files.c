/* Changes two files with calls of the 32-bit ABI once it may go. Each is as it was before, in every run. */
#include <sys/stat.h>

#include "foreign_calls.h"
#include "probe.h"

enum { UNLINK = 10, TRUNCATE64 = 193 };

int main(void)
{
    char *name = map_private(PAGE, PROT_READ | PROT_WRITE, MAP_32BIT);
    struct stat file;
    checkpoint();
    CHECK(!stat("shortened", &file) && file.st_size == 4);
    CHECK(!call_32_bit(TRUNCATE64, (long)strcpy(name, "shortened"), 1, 0, 0));
    CHECK(!call_32_bit(UNLINK, (long)strcpy(name, "removed"), 0, 0, 0));
    check_say("changed");
    WAIT_UNTIL(!access("end", F_OK));
    return passed();
}
