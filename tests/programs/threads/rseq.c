/* A restartable sequence that a save interrupts is aborted, and the registration stays. */
#include <pthread.h>
#include <sys/rseq.h>

#include "probe.h"

static volatile int stop, inside;

static void *run(void *unused)
{
    struct rseq *area = (struct rseq *)((char *)__builtin_thread_pointer() + __rseq_offset);
    long escaped = 0;
    /* The kernel clears rseq_cs when it finds the thread outside: inside, it must never be seen clear. */
    __asm__ volatile(".pushsection .data\n .balign 32\n 9: .long 0, 0\n .quad 1f, 2f - 1f, 4f\n .popsection\n"
                     "0: leaq 9b(%%rip), %%rax\n movq %%rax, %[section]\n"
                     "1: movl $1, %[inside]\n cmpq $0, %[section]\n je 3f\n cmpl $0, %[stop]\n je 1b\n"
                     "2: jmp 5f\n 3: incq %[escaped]\n jmp 5f\n .long 0x53053053\n 4: jmp 0b\n 5:"
                     : [section] "+m"(area->rseq_cs), [inside] "=m"(inside), [escaped] "+r"(escaped)
                     : [stop] "m"(stop)
                     : "rax", "memory");
    CHECK(!escaped);
    CHECK(syscall(SYS_rseq, area, 32, 0, RSEQ_SIG) == -1 && errno == EBUSY);
    return unused;
}

int main(void)
{
    pthread_t thread;
    CHECK(__rseq_size && !pthread_create(&thread, NULL, run, NULL));
    WAIT_UNTIL(inside);
    checkpoint();
    stop = 1;
    CHECK(!pthread_join(thread, NULL));
    return passed();
}
