/* The kernel does not say what F_NOTIFY watches for. */
// refused: watched with F_NOTIFY
#include "descriptors.h"

int main(void)
{
    sigset_t set = block(SIGIO);
    CHECK(!fcntl(open(".", O_RDONLY), F_NOTIFY, DN_CREATE));
    checkpoint();
    CHECK(sigwaitinfo(&set, NULL) == SIGIO);
    return passed();
}
