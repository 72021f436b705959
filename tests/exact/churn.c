/*
 * churn SEED: threads and a child do random things to their memory, and check that every page is what
 * they last made it. SIGUSR1 parks them all, so that their memory holds still; SIGUSR2 lets them go on.
 */
#include <pthread.h>
#include <signal.h>
#include <sys/wait.h>

#include "probe.h"

#define THREADS 3
#define SLOTS 6
#define MOST_PAGES 1100 /* Room for a huge page at any alignment. */
#define WORDS (PAGE / 8)
#define RW (PROT_READ | PROT_WRITE)
#define FROM_FILE 0xf11e0000UL
#define MAY_BE_DROPPED (1UL << 63)

enum kind { ANONYMOUS, HUGE_PAGES, PRIVATE_FILE, SHARED, HEAP };

struct slot {
    unsigned long *start, tags[MOST_PAGES];
    long pages;
    enum kind kind;
};

struct worker {
    unsigned seed;
    struct slot slots[SLOTS];
};

static struct worker workers[THREADS];
static pthread_barrier_t barrier;
static volatile sig_atomic_t parking;
static int file;
static char *self;

static unsigned long blank(const struct slot *slot, long page)
{
    return slot->kind == PRIVATE_FILE ? FROM_FILE + page : 0;
}

static void stamp(unsigned long *page, unsigned long tag)
{
    page[0] = page[WORDS / 2] = page[WORDS - 1] = tag;
}

static void verify(const struct slot *slot, long first, long count)
{
    for (long i = first; i < first + count; i++) {
        unsigned long *page = slot->start + i * WORDS, tag = slot->tags[i];
        for (long *at = (long[]){0, WORDS / 2, WORDS - 1, -1}; *at >= 0; at++)
            CHECK(page[*at] == (tag & ~MAY_BE_DROPPED) || (tag & MAY_BE_DROPPED && !page[*at]));
    }
}

static void resize(struct slot *slot, long pages)
{
    for (long i = slot->pages; i < pages; i++)
        slot->tags[i] = blank(slot, i);
    slot->pages = pages;
}

/* Over the old one or elsewhere, so that an address gets new contents without any write. */
static void replace(struct slot *slot, unsigned *seed)
{
    enum kind kind = rand_r(seed) % 8 < 4 ? ANONYMOUS : rand_r(seed) % HEAP;
    bool in_place = slot->start && rand_r(seed) % 2;
    long pages = in_place ? slot->pages : kind == HUGE_PAGES ? MOST_PAGES : 1 + rand_r(seed) % 200;
    int flags = (kind == SHARED ? MAP_SHARED : MAP_PRIVATE) | (kind == PRIVATE_FILE ? 0 : MAP_ANONYMOUS);
    CHECK(in_place || !slot->start || !munmap(slot->start, slot->pages * PAGE));
    slot->start = mmap(in_place ? slot->start : NULL, pages * PAGE, RW, flags | in_place * MAP_FIXED,
                       kind == PRIVATE_FILE ? file : -1, 0);
    CHECK(slot->start != MAP_FAILED);
    if (kind == HUGE_PAGES)
        madvise(slot->start, pages * PAGE, MADV_HUGEPAGE);
    slot->kind = kind;
    slot->pages = 0;
    resize(slot, pages);
}

static void remap(struct slot *slot, unsigned *seed)
{
    long pages = 1 + rand_r(seed) % (slot->kind == SHARED ? slot->pages : 300);
    if (slot->kind == HEAP) {
        CHECK(syscall(SYS_brk, slot->start + pages * WORDS) == (long)(slot->start + pages * WORDS));
    } else {
        /* Older kernels cut a region short even if they then fail to move it, so that is a step of its own. */
        if (pages < slot->pages) {
            CHECK(mremap(slot->start, slot->pages * PAGE, pages * PAGE, 0) == slot->start);
            slot->pages = pages;
        }
        void *to = rand_r(seed) % 2 ? map_private(pages * PAGE, PROT_NONE, 0) : NULL;
        void *moved = mremap(slot->start, slot->pages * PAGE, pages * PAGE, MREMAP_MAYMOVE | !!to * MREMAP_FIXED, to);
        /* The kernel may have left it in several regions. */
        CHECK(moved != MAP_FAILED || errno == EFAULT);
        if (moved == MAP_FAILED)
            return;
        slot->start = moved;
    }
    resize(slot, pages);
}

static void fork_and_check(struct worker *worker, bool execute)
{
    int status;
    pid_t child = fork();
    if (!child) {
        for (struct slot *slot = worker->slots; slot < worker->slots + SLOTS; slot++) {
            verify(slot, 0, slot->pages);
            if (slot->kind != SHARED)
                stamp(slot->start, 1);
        }
        _exit(execute ? execl(self, self, NULL) : 0);
    }
    CHECK(waitpid(child, &status, 0) == child && !status);
}

static void step(struct worker *worker)
{
    unsigned *seed = &worker->seed;
    struct slot *slot = &worker->slots[rand_r(seed) % SLOTS];
    long first = rand_r(seed) % slot->pages, count = 1 + rand_r(seed) % 24, choice = rand_r(seed) % 200;
    count = count < slot->pages - first ? count : slot->pages - first;
    unsigned long *start = slot->start + first * WORDS, *tags = slot->tags + first;
    if (choice < 90) {
        for (long i = 0; i < count; i++)
            stamp(start + i * WORDS, tags[i] = rand_r(seed) % 8 ? rand_r(seed) : 0);
    } else if (choice < 110) {
        CHECK(pread(file, start, count * PAGE, 0) == count * PAGE);
        for (long i = 0; i < count; i++)
            tags[i] = FROM_FILE + i;
    } else if (choice < 150) {
        verify(slot, first, count);
    } else if (choice < 170) {
        CHECK(!madvise(start, count * PAGE, MADV_DONTNEED));
        for (long i = 0; i < count && slot->kind != SHARED; i++)
            tags[i] = blank(slot, first + i);
    } else if (choice < 178) {
        for (long i = madvise(start, count * PAGE, MADV_FREE) ? count : 0; i < count; i++)
            tags[i] |= MAY_BE_DROPPED;
    } else if (choice < 188) {
        CHECK(!mprotect(start, count * PAGE, choice % 2 ? PROT_NONE : PROT_READ));
        usleep(2000);
        CHECK(!mprotect(start, count * PAGE, RW));
    } else if (choice < 196) {
        remap(slot, seed);
    } else if (choice < 199 && slot->kind != HEAP) {
        replace(slot, seed);
    } else {
        fork_and_check(worker, rand_r(seed) % 2);
    }
}

static void park(int number)
{
    parking = true;
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    sigset_t go_on = {0};
    sigaddset(&go_on, SIGUSR2);
    for (struct slot *slot = worker->slots; slot < worker->slots + SLOTS; slot++)
        if (!slot->start)
            replace(slot, &worker->seed);
    for (long steps = 1; !may_go(); steps++) {
        step(worker);
        usleep(300);
        if (worker == workers && steps % 100 == 0)
            check_say("progress");
        if (parking) {
            if (pthread_barrier_wait(&barrier)) {
                parking = false;
                check_say("parked");
                CHECK(sigwaitinfo(&go_on, NULL) == SIGUSR2);
            }
            pthread_barrier_wait(&barrier);
        }
    }
    for (struct slot *slot = worker->slots; slot < worker->slots + SLOTS; slot++)
        verify(slot, 0, slot->pages);
    return NULL;
}

int main(int count, char **arguments)
{
    static unsigned long page[WORDS];
    pthread_t threads[THREADS];
    sigset_t go_on = {0};
    int status = 0;
    if (count < 2)
        return 0;
    self = arguments[0];
    file = open("pages", O_RDWR | O_CREAT, 0600);
    for (long i = 0; i < MOST_PAGES; i++)
        CHECK((stamp(page, FROM_FILE + i), write(file, page, PAGE) == PAGE));
    CHECK(!close(file) && (file = open("pages", O_RDONLY)) >= 0);
    sigaddset(&go_on, SIGUSR2);
    CHECK(!sigprocmask(SIG_BLOCK, &go_on, NULL) && signal(SIGUSR1, park) != SIG_ERR);

    pid_t child = fork();
    for (int i = 0; i < THREADS; i++)
        workers[i].seed = atoi(arguments[1]) * 100 + i + 10 * !child;
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (int i = 1; i < THREADS; i++)
        CHECK(!pthread_create(&threads[i], NULL, work, &workers[i]));
    /* Nothing allocates from here on, so the end of the heap is free to use. */
    unsigned long *heap = (void *)((syscall(SYS_brk, 0) + PAGE - 1) & -PAGE);
    workers[0].slots[0] = (struct slot){.start = heap, .kind = HEAP};
    remap(workers[0].slots, &workers[0].seed);
    if (child)
        announce_ready();
    work(workers);
    for (int i = 1; i < THREADS; i++)
        CHECK(!pthread_join(threads[i], NULL));
    CHECK(!child || (waitpid(child, &status, 0) == child && !status));
    return child ? passed() : 0;
}
