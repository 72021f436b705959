/* Pages keep their contents behind any protection. */
#include "probe.h"

int main(void)
{
    int protections[] = {PROT_NONE, PROT_READ, PROT_WRITE, PROT_EXEC, PROT_READ | PROT_WRITE | PROT_EXEC};
    char *pages = map_private(5 * PAGE, PROT_READ | PROT_WRITE, 0);
    for (int i = 0; i < 5; i++) {
        memset(pages + i * PAGE, 'a' + i, PAGE);
        CHECK(!mprotect(pages + i * PAGE, PAGE, protections[i]));
    }
    checkpoint();
    for (int i = 0; i < 5; i++) {
        char *page = pages + i * PAGE;
        CHECK(has_flag(page, " rd") == !!(protections[i] & PROT_READ));
        CHECK(has_flag(page, " wr") == !!(protections[i] & PROT_WRITE));
        CHECK(has_flag(page, " ex") == !!(protections[i] & PROT_EXEC));
        CHECK(!mprotect(page, PAGE, PROT_READ) && page[0] == 'a' + i && page[PAGE - 1] == 'a' + i);
    }
    return passed();
}
