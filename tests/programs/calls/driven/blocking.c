/* Makes each call of one group of table.h in a thread of its own, and prints what came of it.
 *
 *     WAITS     blocks until its peer answers, which is once the program may go
 *     UNSAVED   the same, on something that a save refuses
 *     TIMED     blocks until its timeout
 *     BUSY      never sleeps, and is made over and over until the program may go
 *
 * With a second argument, each blocked thread is also sent a signal that it ignores.
 */
#include "peers.h"

enum { WAITS, UNSAVED, TIMED, BUSY };
static const char *const groups[] = {"WAITS", "UNSAVED", "TIMED", "BUSY"};

#define ROW(group, name, set_up, expression, answer)                                                         \
    static long make_##name(struct call *c, int fd, char *got) { return expression; }
#include "table.h"
#undef ROW

static struct call calls[] = {
#define ROW(group, name, set_up, expression, answer) {#name, group, set_up, make_##name, answer},
#include "table.h"
};

#define EACH_CALL(c)                                                                                         \
    for (struct call *c = calls; c < calls + sizeof calls / sizeof *calls; c++)                              \
        if (!strcmp(groups[c->group], argv[1]))

static volatile bool going;

static void handle(int number) {}

static void *run(void *argument)
{
    struct call *c = argument;
    double began = seconds(CLOCK_MONOTONIC);
    c->tid = gettid();
    c->result = c->make(c, c->fd, c->got);
    for (long again = c->result; c->group == BUSY && again == c->result && !going;)
        c->result = c->make(c, c->fd, c->got);
    c->error = c->result < 0 ? errno : 0;
    c->early = c->group == TIMED ? seconds(CLOCK_MONOTONIC) < began + 0.9 * BRIEF_MS / 1000 : !going;
    c->returned = true;
    return NULL;
}

static bool is_blocked(struct call *c)
{
    char path[64], text[256];
    snprintf(path, sizeof path, "/proc/self/task/%d/stat", c->tid);
    int fd = open(path, O_RDONLY), size = read(fd, text, sizeof text);
    close(fd);
    return c->returned || (size > 0 && memmem(text, size, ") S ", 4));
}

static void report(struct call *c)
{
    printf("%s: %ld, errno %d, peer %lx%s, got ", c->name, c->result, c->error, c->drained, c->early ? ", early" : "");
    for (size_t i = 0; i < sizeof c->got; i++)
        printf("%x", c->got[i]);
    puts("");
    if (c->set_up == semaphore)
        semctl(c->fd, 0, IPC_RMID);
    if (c->set_up == empty_queue || c->set_up == full_queue)
        msgctl(c->fd, IPC_RMID, NULL);
}

int main(int argc, char **argv)
{
    for (long i = 0; i < SIZE; i++)
        sent[i] = i % 251;
    sigaddset(&blocked, SIGUSR1);
    CHECK(!sigprocmask(SIG_BLOCK, &blocked, NULL) && !sigaction(SIGUSR2, &(struct sigaction){{handle}}, NULL));
    EACH_CALL(c) c->set_up(c);
    EACH_CALL(c) CHECK(!pthread_create(&c->thread, NULL, run, c));
    EACH_CALL(c) WAIT_UNTIL(c->group == BUSY || is_blocked(c));
    /* Only an interrupt of wpp's own is preceded by a look at the size of a control buffer. */
    EACH_CALL(c) if (argc > 2 && c->answer != send_descriptor) pthread_kill(c->thread, SIGWINCH);
    checkpoint();
    going = true;
    EACH_CALL(c)
    {
        WAIT_UNTIL(c->group == BUSY || is_blocked(c));
        c->answer(c);
        CHECK(!pthread_join(c->thread, NULL));
        report(c);
        fflush(stdout);
    }
    return passed();
}
