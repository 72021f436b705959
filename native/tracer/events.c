/* The events that wait for Python. */
#include <stdlib.h>
#include <string.h>

#include "tracer/internal.h"

#define BATCH 256

bool python_needed;

static struct {
    struct tracer_event *events;
    int count, taken, capacity;
} mailbox;

void post(const struct tracer_event *event)
{
    while (mailbox.count == mailbox.capacity) {
        void *larger = realloc(mailbox.events, (mailbox.capacity + BATCH) * sizeof *event);
        if (!larger) {
            usleep(10000);
            continue;
        }
        mailbox.events = larger;
        mailbox.capacity += BATCH;
    }
    mailbox.events[mailbox.count++] = *event;
    python_needed |= event->kind >= EVENT_GONE || mailbox.count >= BATCH;
}

int tracer_take_events(struct tracer_event *events, int capacity)
{
    int count = mailbox.count - mailbox.taken < capacity ? mailbox.count - mailbox.taken : capacity;
    if (count)
        memcpy(events, mailbox.events + mailbox.taken, count * sizeof *events);
    mailbox.taken += count;
    if (mailbox.taken == mailbox.count)
        mailbox.taken = mailbox.count = python_needed = 0;
    return count;
}
