/* The restorer also fits into a process that may not have memory both writable and executable. */
#include <sys/prctl.h>

#include "probe.h"

#define SET_MDWE 65

int main(void)
{
    bool denied = !prctl(SET_MDWE, 1, 0, 0, 0);
    checkpoint();
    void *both = mmap(NULL, PAGE, PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK((both == MAP_FAILED) == denied);
    return passed();
}
