/* family SEED [subreapers]: a tree that grows by random forks, changes of session and group, and exits. */
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>

#include "probe.h"

#define STEPS 70
enum { DONE, FORK, SESSION, GROUP, ADOPT, EXIT };

static volatile struct {
    pid_t pids[STEPS + 1], group;
    int count, order;
} *board;
static sigset_t wake;

static void sign_in(void)
{
    board->pids[board->count++] = getpid();
    board->order = DONE;
}

static void obey(void)
{
    sign_in();
    for (;;) {
        if (sigwaitinfo(&wake, NULL) < 0)
            continue;
        switch (board->order) {
        case FORK:
            if (!fork())
                sign_in();
            continue;
        case SESSION: setsid(); break;
        case GROUP: setpgid(0, board->group); break;
        case ADOPT: prctl(PR_SET_CHILD_SUBREAPER, 1); break;
        case EXIT: _exit(board->order = DONE);
        }
        board->order = DONE;
    }
}

static bool is_left_to_init(pid_t pid)
{
    char path[32];
    int parent = 0;
    snprintf(path, sizeof path, "/proc/%d/stat", pid);
    FILE *file = fopen(path, "r");
    if (file) {
        (void)!fscanf(file, "%*d %*s %*c %d", &parent);
        fclose(file);
    }
    return parent <= 1;
}

static void describe(char *text)
{
    for (int i = 0; i < board->count; i++)
        for (int field = 4; field <= 6 && !kill(board->pids[i], 0); field++)
            text += sprintf(text, "%d:%ld ", board->pids[i], stat_field(board->pids[i], field));
}

int main(int count, char **arguments)
{
    static const int orders[] = {FORK, FORK, FORK, FORK, FORK, SESSION, GROUP, GROUP, EXIT, EXIT, ADOPT};
    static char before[8192], after[8192];
    static bool ended[STEPS + 1];
    board = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    srand(atoi(arguments[1]));
    sigaddset(&wake, SIGUSR1);
    CHECK(!sigprocmask(SIG_BLOCK, &wake, NULL));
    SLEEPER(obey());
    WAIT_UNTIL(board->count && stat_field(board->pids[0], 3) == 'S');
    for (int step = 0; step < STEPS; step++) {
        int who = rand() % board->count, order = orders[rand() % (10 + (count > 2))];
        if (ended[who] || (!who && order != FORK))
            continue;
        struct pollfd end = {syscall(SYS_pidfd_open, board->pids[who], 0), POLLIN};
        board->group = rand() % 2 ? 0 : board->pids[rand() % board->count];
        board->order = order;
        kill(board->pids[who], SIGUSR1);
        WAIT_UNTIL(board->order == DONE);
        if ((ended[who] = order == EXIT))
            CHECK(poll(&end, 1, -1) == 1);
        close(end.fd);
    }
    for (int i = 0; i < board->count; i++)
        WAIT_UNTIL(!ended[i] || kill(board->pids[i], 0) || !is_left_to_init(board->pids[i]));
    describe(before);
    checkpoint();
    describe(after);
    CHECK(!strcmp(before, after));
    for (int i = 0; i < board->count; i++)
        if (!ended[i])
            kill(board->pids[i], SIGKILL);
    return passed();
}
