/* A NUMA policy stays with its region. */
#include <linux/mempolicy.h>

#include "probe.h"

int main(void)
{
    int mode;
    unsigned long nodes = 1;
    char *pages = map_private(3 * PAGE, PROT_READ | PROT_WRITE, 0);
    bool has_numa = !syscall(SYS_mbind, pages + PAGE, PAGE, MPOL_BIND | MPOL_F_STATIC_NODES, &nodes, 64, 0);
    CHECK(has_numa || errno == ENOSYS);
    checkpoint();
    for (int i = 0; i < 3 && has_numa; i++) {
        CHECK(!syscall(SYS_get_mempolicy, &mode, &nodes, 64, pages + i * PAGE, MPOL_F_ADDR));
        CHECK(i == 1 ? mode == (MPOL_BIND | MPOL_F_STATIC_NODES) && nodes == 1 : mode == MPOL_DEFAULT);
    }
    return passed();
}
