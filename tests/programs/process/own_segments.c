// refused: has segments of its own
#include <asm/ldt.h>

#include "probe.h"

int main(void)
{
    struct user_desc segment = {.base_addr = 0x10000, .limit = 0xfff, .seg_32bit = 1};
    long entry = 0;
    CHECK(!syscall(SYS_modify_ldt, 1, &segment, sizeof segment));
    checkpoint();
    CHECK(syscall(SYS_modify_ldt, 0, &entry, sizeof entry) == sizeof entry && entry);
    return passed();
}
