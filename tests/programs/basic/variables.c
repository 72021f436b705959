/* Data, heap and stack keep their values, and the process its ID. */
#include "check.h"

static volatile unsigned long long in_data = 1;

int main(void)
{
    volatile unsigned long long on_stack = check_nonce + 1;
    volatile unsigned long long *on_heap = malloc(sizeof *on_heap);
    *on_heap = check_nonce + 2;
    in_data = check_nonce + 3;
    pid_t pid = getpid();

    checkpoint();

    CHECK(on_stack == check_nonce + 1);
    CHECK(*on_heap == check_nonce + 2);
    CHECK(in_data == check_nonce + 3);
    CHECK(getpid() == pid);
    return passed();
}
