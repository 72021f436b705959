/* Its memory is a function of how many steps it has taken, so any mixture of two moments shows.
 * It takes steps while /run/churn exists. Once that is gone, as after a reboot, it checks itself. */
#include "check.h"

#include <fcntl.h>
#include <stdint.h>
#include <sys/mman.h>

#define PAGES 2048
#define WORDS 512

static uint64_t pages[PAGES][WORDS] __attribute__((aligned(4096)));
static uint64_t steps;

/* Appended to the log at each step. The salt tells it from the same step of a future that was lost. */
static struct {
    uint64_t salt, step;
} record;

static uint64_t mix(uint64_t value)
{
    value = (value ^ check_nonce) * 0x9e3779b97f4a7c15;
    return value ^ value >> 32;
}

/* The first steps fill every page. */
static unsigned page_of(uint64_t step)
{
    return step < PAGES ? step : mix(step) % PAGES;
}

static void take_step(int log)
{
    for (unsigned word = 0; word < WORDS; word++)
        pages[page_of(steps)][word] = mix(steps * WORDS + word);
    record.step = ++steps;
    CHECK(write(log, &record, sizeof record) == sizeof record);
}

static void check_memory(void)
{
    uint64_t last_step[PAGES];
    for (uint64_t step = 0; step < steps; step++)
        last_step[page_of(step)] = step;
    for (unsigned page = 0; page < PAGES; page++)
        for (unsigned word = 0; word < WORDS; word++)
            CHECK(pages[page][word] == mix(last_step[page] * WORDS + word));
}

/* The log may be ahead of memory, and never behind it. */
static void check_log(void)
{
    int log = open("ledger.log", O_RDONLY);
    off_t size = lseek(log, 0, SEEK_END);
    void *text = mmap(NULL, size, PROT_READ, MAP_PRIVATE, log, 0);
    CHECK(text != MAP_FAILED && memmem(text, size, &record, sizeof record));
    CHECK(munmap(text, size) == 0 && close(log) == 0);
}

static bool churning(void)
{
    usleep(1000);
    return access("/run/churn", F_OK) == 0;
}

int main(void)
{
    int log = open("ledger.log", O_WRONLY | O_CREAT | O_APPEND, 0600);
    while (steps < PAGES)
        take_step(log);
    for (;;) {
        check_memory();
        check_log();
        dprintf(STDOUT_FILENO, "whole %016llx %lu\n", check_nonce, steps);
        while (!churning())
            usleep(50 * 1000);
        CHECK(getrandom(&record.salt, sizeof record.salt, 0) == sizeof record.salt);
        do
            take_step(log);
        while (churning());
    }
}
