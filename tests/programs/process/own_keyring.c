/* Keys that only this process can reach end with it. */
// refused: has a keyring of its own
#include <linux/keyctl.h>

#include "probe.h"

int main(void)
{
    char secret[8];
    long key = syscall(SYS_add_key, "user", "name", "secret", 6, KEY_SPEC_PROCESS_KEYRING);
    checkpoint();
    CHECK(syscall(SYS_keyctl, KEYCTL_READ, key, secret, sizeof secret) == 6);
    return passed();
}
