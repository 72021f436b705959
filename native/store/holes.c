/* Gives the room of free slots back to the file system, and takes it again before the file grows. A hole
 * counts as in use, so every free slot has room on the disk. */
#include <sys/param.h>

#include "store/store.h"

#define PUNCH_SLOTS 4096 /* at a time, so that a trigger does not wait long */
#define LOOK_SLOTS (1U << 20)

static void make_holes(struct store *store, uint32_t start, uint32_t end)
{
    for (uint32_t slot = start; slot < end; slot++) {
        if (!store_in_use(store, slot)) {
            store->states[slot] = HOLE;
            store->free--;
            store->holes++;
        }
    }
    store->lowest_hole = MIN(store->lowest_hole, start);
    while (store->end > store->first && store->states[store->end - 1] == HOLE)
        store->end--;
    store->survey_lasts = 0;
}

void store_note_hole(struct store *store, uint32_t start, uint32_t end)
{
    make_holes(store, MAX(start, store->first), MIN(end, store->slots));
}

int store_punch(struct store *store, uint32_t *below, uint32_t shortest, uint64_t most)
{
    uint32_t start = MIN(*below, store->end), end = start;
    uint32_t stop = start - MIN(start - store->first, LOOK_SLOTS);
    most = MIN(most, PUNCH_SLOTS);
    for (; start > store->first && end - start < most; start--) {
        if (!store_in_use(store, start - 1))
            continue;
        /* A short run next to a hole only widens that. */
        if (end - start >= shortest || (end > start && end < store->slots && store->states[end] == HOLE))
            break;
        end = start - 1;
        if (end <= stop)
            most = 0;
    }
    *below = start > store->first ? start : 0;
    if (start == end)
        return 0;
    int fault = store_drain(store);
    if (!fault)
        fault = device_punch(store->device, (uint64_t)start * SLOT_BYTES, (uint64_t)(end - start) * SLOT_BYTES);
    if (!fault) {
        make_holes(store, start, end);
        store->unsynced = true;
    }
    return fault;
}

int store_fill(struct store *store, uint64_t count)
{
    uint32_t start = MAX(store->lowest_hole, store->first);
    while (store->states[start] != HOLE)
        start++;
    uint32_t end = start;
    for (uint64_t found = 0; found < count; end++)
        found += store->states[end] == HOLE;
    /* A fallocate that fails fills the disk first. */
    if (device_room(store->device) < count * SLOT_BYTES)
        return FAULT(OP_RESIZE, ENOSPC);
    int fault = device_fill(store->device, (uint64_t)start * SLOT_BYTES, (uint64_t)(end - start) * SLOT_BYTES);
    if (fault)
        return fault;
    for (uint32_t slot = start; slot < end; slot++)
        if (store->states[slot] == HOLE)
            store->states[slot] = 0;
    store->free += count;
    store->holes -= count;
    store->lowest_hole = end;
    store->end = MAX(store->end, end);
    if (store->filled_start >= store->filled_end || start < store->filled_start)
        store->filled_start = start;
    store->filled_end = MAX(store->filled_end, end);
    store->survey_lasts = 0;
    store->unsynced = true;
    return 0;
}

int store_truncate(struct store *store, uint32_t least)
{
    uint32_t slots = MAX(least, store->end);
    if (slots >= store->slots)
        return 0;
    int fault = device_resize(store->device, (uint64_t)slots * SLOT_BYTES);
    if (fault)
        return fault;
    store->holes -= store->slots - slots;
    store->slots = slots;
    store->written_end = MIN(store->written_end, slots);
    store->filled_end = MIN(store->filled_end, slots);
    store->unsynced = true;
    return 0;
}

void store_usage(struct store *store, struct usage *usage)
{
    *usage = (struct usage){store->end, store_with_room(store) - store->free, store->free, store->holes};
}
