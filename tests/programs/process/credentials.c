/* IDs, groups, capabilities and secure bits, of a process that has given up most of root's. */
// needs: root
#include <grp.h>
#include <linux/capability.h>
#include <sys/fsuid.h>
#include <sys/prctl.h>

#include "probe.h"

static void describe(char *text)
{
    char status[4096];
    slurp("/proc/self/status", status, sizeof status);
    for (char *line = strtok(status, "\n"); line; line = strtok(NULL, "\n"))
        if (!strncmp(line, "Cap", 3) || !strncmp(line + 1, "id:", 3) || !strncmp(line, "Groups", 6))
            strcat(text, line);
}

int main(void)
{
    char before[1024] = "", after[1024] = "";
    unsigned some = 1 << CAP_NET_BIND_SERVICE | 1 << CAP_KILL | 1 << CAP_DAC_READ_SEARCH;
    struct __user_cap_data_struct sets[2] = {{some & ~(1 << CAP_KILL), some, 1 << CAP_KILL}, {0}};
    CHECK(!prctl(PR_CAPBSET_DROP, CAP_NET_RAW) && !prctl(PR_SET_KEEPCAPS, 1));
    CHECK(!setgroups(2, (gid_t[]){71, 72}) && !setresgid(61, 62, 63) && !setresuid(51, 52, 53));
    setfsuid(53);
    CHECK(!syscall(SYS_capset, &(struct __user_cap_header_struct){_LINUX_CAPABILITY_VERSION_3, 0}, sets));
    CHECK(!prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, CAP_KILL, 0, 0));
    describe(before);
    checkpoint();
    describe(after);
    CHECK(!strcmp(before, after) && prctl(PR_GET_KEEPCAPS) == 1);
    return passed();
}
