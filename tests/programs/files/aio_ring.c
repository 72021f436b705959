/* The ring of io_setup is not saved. */
// refused: asynchronous I/O ring
#include <sys/syscall.h>

#include "files.h"

int main(void)
{
    unsigned long context = 0;
    CHECK(!syscall(SYS_io_setup, 1, &context));
    checkpoint();
    CHECK(!syscall(SYS_io_destroy, context));
    return passed();
}
