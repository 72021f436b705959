/* A timer on "this thread's" clock stays with the thread that made it, or with nobody if that has ended. */
#include <pthread.h>
#include <signal.h>

#include "probe.h"

static struct sigevent silent = {.sigev_notify = SIGEV_NONE};
static const struct itimerspec hour = {.it_value = {3600, 0}};
static timer_t running, unarmed, orphaned, by_id;
static volatile bool made;

static double left(timer_t timer)
{
    struct itimerspec setting;
    CHECK(!timer_gettime(timer, &setting));
    return setting.it_value.tv_sec + setting.it_value.tv_nsec / 1e9;
}

static void *own(void *unused)
{
    CHECK(!timer_create(CLOCK_THREAD_CPUTIME_ID, &silent, &running) && !timer_settime(running, 0, &hour, NULL));
    CHECK(!timer_create(CLOCK_THREAD_CPUTIME_ID, &silent, &unarmed));
    made = true;
    wait_for_go();
    CHECK(!left(unarmed) && !timer_settime(unarmed, 0, &hour, NULL));
    double before[] = {left(running), left(unarmed)};
    for (double start = seconds(CLOCK_THREAD_CPUTIME_ID); seconds(CLOCK_THREAD_CPUTIME_ID) < start + 0.02;)
        continue;
    CHECK(before[0] - left(running) >= 0.02 && before[1] - left(unarmed) >= 0.02);
    return NULL;
}

static void *end_early(void *unused)
{
    clockid_t clock;
    CHECK(!pthread_getcpuclockid(pthread_self(), &clock) && !timer_create(clock, &silent, &by_id));
    CHECK(!timer_create(CLOCK_THREAD_CPUTIME_ID, &silent, &orphaned) && !timer_settime(orphaned, 0, &hour, NULL));
    return NULL;
}

int main(void)
{
    pthread_t thread;
    CHECK(!pthread_create(&thread, NULL, end_early, NULL) && !pthread_join(thread, NULL));
    CHECK(!pthread_create(&thread, NULL, own, NULL));
    WAIT_UNTIL(made);
    announce_ready();
    CHECK(!pthread_join(thread, NULL) && !left(orphaned) && !timer_delete(orphaned) && !timer_delete(by_id));
    return passed();
}
