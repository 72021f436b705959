/* A copied page that holds only zeros is not the file's page. */
#include "probe.h"

int main(void)
{
    char ones[2 * PAGE];
    int fd = open("ones", O_RDWR | O_CREAT, 0600);
    CHECK(write(fd, memset(ones, 1, sizeof ones), sizeof ones) == sizeof ones);
    char *pages = mmap(NULL, sizeof ones, PROT_READ | PROT_WRITE, MAP_PRIVATE, fd, 0);
    memset(pages, 0, PAGE);
    checkpoint();
    CHECK(!pages[0] && !pages[PAGE - 1] && pages[PAGE] == 1);
    return passed();
}
