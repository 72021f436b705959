/* General, x87 and vector registers of a thread that is saved between two instructions. */
// cflags: -lm
#include <fenv.h>
#include <pthread.h>

#include "probe.h"

static volatile int spinning, stop;
static unsigned char in[64], out[64];

#define SPIN "movl $1, %[spinning]\n 1: pause\n cmpl $0, %[stop]\n je 1b\n"
#define HOLD(move, reg)                                                                                      \
    __asm__ volatile(move " %[in], " reg "\n fldpi\n" SPIN move " " reg ", %[out]\n fstpt %[pi]"             \
                     : [out] "=m"(out), [pi] "=m"(pi), [spinning] "=m"(spinning), "+r"(a), "+r"(b)           \
                     : [in] "m"(in), [stop] "m"(stop)                                                        \
                     : "xmm15", "memory")

static void *run(void *unused)
{
    register long a __asm__("r11") = 0x1122334455667788, b __asm__("rcx") = -2;
    long double pi;
    size_t size = __builtin_cpu_supports("avx512f") ? 64 : __builtin_cpu_supports("avx") ? 32 : 16;
    CHECK(getrandom(in, sizeof in, 0) == sizeof in && !fesetround(FE_DOWNWARD));
    a = 0x1122334455667788, b = -2;
    if (size == 64)
        HOLD("vmovdqu64", "%%zmm31");
    else if (size == 32)
        HOLD("vmovdqu", "%%ymm15");
    else
        HOLD("movdqu", "%%xmm15");
    CHECK(a == 0x1122334455667788 && b == -2);
    CHECK(!memcmp(in, out, size) && pi > 3.14159L && pi < 3.1416L && fegetround() == FE_DOWNWARD);
    return unused;
}

int main(void)
{
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, run, NULL));
    WAIT_UNTIL(spinning);
    checkpoint();
    stop = 1;
    CHECK(!pthread_join(thread, NULL));
    return passed();
}
