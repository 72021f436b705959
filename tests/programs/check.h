/* For self-checking programs, which tests/test_programs.py finds in the folders here:
 *
 *     set up some state;  checkpoint();  CHECK(it is still so);  return passed();
 *
 * Comments at the start of a line steer the test:
 *
 *     // refused: TEXT    a save must fail and say TEXT, and the program must then run on and pass
 *     // options: ...     for wpp-run
 *     // cflags: ...      for the compiler
 *     // needs: root
 *
 * Nothing here holds a descriptor or a signal handler. To run a program by hand, touch ./go.
 */
#pragma once

#include <errno.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

#define CHECK(expression) ((expression) ? (void)0 : check_failed(__FILE__, __LINE__, #expression))

/* A program that was started again, rather than resumed, would have another nonce. */
static unsigned long long check_nonce;
static char check_go_file[PATH_MAX + sizeof "/go"];

__attribute__((noreturn)) static inline void check_failed(const char *file, int line, const char *expression)
{
    dprintf(STDERR_FILENO, "%s:%d: check failed: %s (errno %d, %m)\n", file, line, expression, errno);
    _exit(1);
}

__attribute__((constructor)) static void check_start(void)
{
    char cwd[PATH_MAX];
    const char *directory = getenv("WPP_TEST_DIR") ?: getcwd(cwd, sizeof cwd);
    CHECK(directory);
    snprintf(check_go_file, sizeof check_go_file, "%s/go", directory);
    CHECK(getrandom(&check_nonce, sizeof check_nonce, 0) == sizeof check_nonce);
}

/* Not stdio, which would allocate and, in dprintf, seek. */
static inline void check_say(const char *word)
{
    char line[64];
    int length = snprintf(line, sizeof line, "%s %016llx\n", word, check_nonce);
    CHECK(write(STDOUT_FILENO, line, length) == length);
}

/* Saves may come from now on. One process of the job calls this, once. */
static inline void announce_ready(void)
{
    check_say("ready");
}

/* Whether the saves and restores are over. Any process or thread may ask. */
static inline bool may_go(void)
{
    return access(check_go_file, F_OK) == 0;
}

static inline void wait_for_go(void)
{
    int saved_errno = errno;
    while (!may_go())
        nanosleep(&(struct timespec){.tv_nsec = 10 * 1000 * 1000}, NULL);
    errno = saved_errno;
}

static inline void checkpoint(void)
{
    announce_ready();
    wait_for_go();
}

static inline int passed(void)
{
    check_say("passed");
    return 0;
}
