/* Thirty thousand regions. */
#include "probe.h"

#define COUNT 30000

int main(void)
{
    char *pages = map_private(COUNT * PAGE, PROT_READ | PROT_WRITE, 0);
    for (long i = 0; i < COUNT; i += 2) {
        if (i % 100 == 0)
            *(long *)(pages + i * PAGE) = i;
        CHECK(!mprotect(pages + i * PAGE, PAGE, PROT_READ));
    }
    checkpoint();
    for (long i = 0; i < COUNT; i += 100)
        CHECK(*(long *)(pages + i * PAGE) == i);
    CHECK(!has_flag(pages + (COUNT - 2) * PAGE, " wr") && has_flag(pages + (COUNT - 1) * PAGE, " wr"));
    return passed();
}
