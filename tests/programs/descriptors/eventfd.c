/* Counters, large and as a semaphore. */
#include "descriptors.h"

int main(void)
{
    int counter = eventfd(0, 0), semaphore = eventfd(2, EFD_SEMAPHORE), empty = eventfd(0, EFD_NONBLOCK);
    eventfd_t value;
    CHECK(!eventfd_write(counter, UINT64_MAX - 1));
    checkpoint();
    CHECK(!eventfd_read(counter, &value) && value == UINT64_MAX - 1);
    CHECK(!eventfd_read(semaphore, &value) && value == 1 && readiness(semaphore) & POLLIN);
    CHECK(eventfd_read(empty, &value) == -1 && errno == EAGAIN);
    return passed();
}
