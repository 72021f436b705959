/*
 * Keeps memory that is a function of how many steps it has taken, so any mixture of two moments shows.
 * Takes the size in MiB and how it spends its time: "idle", "churn" or "fork".
 *
 * It is told a word through the symbolic link ./word, and writes it into every page. At the end it checks
 * its memory and prints that word. The word "exit" ends it at once.
 */
#include <stdint.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "check.h"

struct page {
    char word[32];
    uint64_t numbers[508];
} *pages;
static size_t count;
static uint64_t steps;
static char word[32];

static uint64_t mix(uint64_t step, uint64_t at)
{
    return (step * 508 + at + check_nonce) * 0x9e3779b97f4a7c15;
}

static void take_steps(size_t many)
{
    for (; many--; steps++)
        for (int at = 0; at < 508; at++)
            pages[steps % count].numbers[at] = mix(steps, at);
}

static void check_memory(void)
{
    for (uint64_t step = steps - count; step < steps; step++) {
        CHECK(!strcmp(pages[step % count].word, word));
        for (int at = 0; at < 508; at++)
            CHECK(pages[step % count].numbers[at] == mix(step, at));
    }
}

static void listen_for_word(void)
{
    char new[sizeof word] = "";
    if (readlink("word", new, sizeof new - 1) <= 0 || !strcmp(new, word))
        return;
    if (!strcmp(new, "exit"))
        _exit(3);
    strcpy(word, new);
    for (size_t page = 0; page < count; page++)
        strcpy(pages[page].word, word);
    printf("heard %s\n", word);
}

static void fork_and_wait(void)
{
    int status;
    pid_t child = fork();
    if (!child)
        _exit(pages[(steps - 1) % count].numbers[0] == mix(steps - 1, 0) ? 7 : 1);
    CHECK(child > 0 && waitpid(child, &status, 0) == child && WEXITSTATUS(status) == 7);
}

int main(int argc, char **argv)
{
    CHECK(argc == 3);
    setlinebuf(stdout);
    count = atoi(argv[1]) * 256;
    pages = mmap(NULL, count * sizeof *pages, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(pages != MAP_FAILED);
    take_steps(count);
    announce_ready();
    while (!may_go()) {
        listen_for_word();
        if (strcmp(argv[2], "idle"))
            take_steps(37);
        if (strcmp(argv[2], "fork"))
            usleep(2000);
        else
            fork_and_wait();
    }
    check_memory();
    printf("kept %s\n", word);
    return passed();
}
