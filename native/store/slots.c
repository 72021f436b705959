/* Which slots are free. Generations expire in order, so one number a slot says it all, and neither a
 * commit nor an expiry has to visit the slots. */
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "store/store.h"

#define WORKING 0x80000000U
#define WORTH_A_LOOK 2048 /* slots handed out since the last look at fragmentation */
#define SPARE_ROOM 8      /* speed alone is worth no more than this part of a disk's free space */

struct store *store_open(struct device *device, uint32_t first, uint32_t slots, uint32_t limit, bool fixed,
                         uint32_t epochs)
{
    slots = MAX(slots, first);
    struct store *store = malloc(sizeof *store);
    uint32_t *held = calloc(epochs + 1, sizeof *held);
    uint32_t *states = calloc(slots, sizeof *states);
    if (!store || !held || !states) {
        free(store);
        free(held);
        free(states);
        return NULL;
    }
    *store = (struct store){.device = device,
                            .first = first,
                            .slots = slots,
                            .limit = MAX(limit, slots),
                            .fixed = fixed,
                            .states = states,
                            .oldest = 1,
                            .sealed = epochs,
                            .held = held,
                            .free = slots - first,
                            .end = slots,
                            .cursor = first,
                            .written_end = first,
                            .gather_buffer = -1};
    return store;
}

void store_close(struct store *store)
{
    if (store->gather_buffer >= 0)
        device_give(store->device, store->gather_buffer);
    free(store->states);
    free(store->held);
    free(store);
}

uint32_t store_slots(struct store *store)
{
    return store->slots;
}

uint64_t store_missing(struct store *store)
{
    return store->missing;
}

bool store_is_new(const struct store *store, uint32_t slot)
{
    return store_contains(store, slot) && store->states[slot] == (WORKING | (store->sealed + 1));
}

static int extend(struct store *store, uint64_t more)
{
    uint64_t slots = store->slots + more;
    if (slots > store->limit)
        return FAULT(OP_RESIZE, ENOSPC);
    uint32_t *states = realloc(store->states, slots * sizeof *states);
    if (!states)
        return NO_MEMORY;
    store->states = states;
    int fault = store->fixed ? 0 : device_resize(store->device, slots * SLOT_BYTES);
    if (fault)
        return fault;
    memset(states + store->slots, 0, more * sizeof *states);
    store->slots = store->end = slots;
    store->free += more;
    store->unsynced |= !store->fixed;
    return 0;
}

static int grow(struct store *store, uint64_t more)
{
    uint64_t holes = MIN(more, store->holes);
    int fault = holes ? store_fill(store, holes) : 0;
    return fault || holes == more ? fault : extend(store, more - holes);
}

/* Grows by `wanted` if that fits, else by `needed`. */
static int grow_between(struct store *store, uint64_t needed, uint64_t wanted)
{
    uint64_t enough = store->free + needed;
    int fault = grow(store, MAX(needed, wanted));
    if (fault >> 16 != OP_RESIZE || wanted <= needed)
        return fault;
    return store->free < enough ? grow(store, enough - store->free) : 0;
}

int store_reserve(struct store *store, uint64_t count, uint32_t step, bool *enough)
{
    int fault = 0;
    if (store->free < count) {
        store->missing = count - store->free;
        fault = grow_between(store, MIN(store->missing, step), MIN(store_with_room(store) / 64, step));
    }
    *enough = store->free >= count;
    return fault;
}

int store_spread(struct store *store, uint64_t most)
{
    if (store->recent_slots < WORTH_A_LOOK && store->survey_lasts > 0)
        return 0;
    store_survey(store);
    bool fragmented = store->recent_slots >= WORTH_A_LOOK && store->scatter > 1.0 / LONG_RUN;
    store->recent_slots = 0;
    uint32_t end = store->slots, room = store_with_room(store);
    most = MIN(most, store->limit);
    if (!fragmented || most <= room)
        return 0;
    uint64_t more = MIN(most - room, room / 4);
    if (!store->fixed && device_room(store->device) < more * SLOT_BYTES * SPARE_ROOM)
        return 0;
    int fault = grow(store, more);
    if (!fault) {
        store->cursor = store->slots > end ? end : store->cursor;
        store_survey(store);
    }
    return fault >> 16 == OP_RESIZE ? 0 : fault;
}

int store_allocate(struct store *store, struct ref *refs, uint32_t count, uint64_t expected)
{
    int fault = store->flying_freed ? store_drain(store) : 0;
    if (!fault && store->free < count) {
        store->missing = MAX(expected, count) - store->free;
        /* At most doubling, since the expected pages may turn out to be zeros. */
        fault = grow_between(store, count - store->free, MIN(store->missing, store_with_room(store)));
    }
    if (fault)
        return fault;
    for (uint32_t i = 0; i < count; i++) {
        store_seek(store);
        uint32_t slot = refs[i].slot = store->cursor++;
        store->states[slot] = WORKING | (store->sealed + 1);
        store->flying_start = store->flying_end ? MIN(store->flying_start, slot) : slot;
        store->flying_end = MAX(store->flying_end, slot + 1);
    }
    store->written_end = MAX(store->written_end, store->flying_end);
    store->free -= count;
    store->recent_slots += count;
    store->survey_lasts -= count;
    store->unsynced = true;
    return 0;
}

void store_release(struct store *store, const struct ref *refs, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        uint32_t slot = refs[i].slot;
        if (!store_contains(store, slot) || !(store->states[slot] & WORKING))
            continue;
        if (store_is_new(store, slot) || store->sealed < store->oldest) {
            store->states[slot] = 0;
            store->free++;
            store->flying_freed |= slot >= store->flying_start && slot < store->flying_end;
        } else {
            store->states[slot] = store->sealed;
            store->held[store->sealed - store->oldest]++;
        }
    }
}

void store_hold(struct store *store, const struct ref *refs, uint64_t count, uint32_t epoch)
{
    for (uint64_t i = 0; i < count && epoch >= store->oldest && epoch <= store->sealed; i++) {
        if (store_contains(store, refs[i].slot) && !store_in_use(store, refs[i].slot)) {
            store->states[refs[i].slot] = epoch;
            store->written_end = MAX(store->written_end, refs[i].slot + 1);
            store->held[epoch - store->oldest]++;
            store->free--;
        }
    }
}

void store_claim(struct store *store, const struct ref *refs, uint64_t count)
{
    for (uint64_t i = 0; i < count; i++) {
        if (!store_contains(store, refs[i].slot))
            continue;
        uint32_t *state = &store->states[refs[i].slot];
        if (*state < store->oldest)
            store->free--;
        else if (*state == HOLE)
            store->holes--;
        else if (!(*state & WORKING))
            store->held[*state - store->oldest]--;
        *state = WORKING;
        store->end = MAX(store->end, refs[i].slot + 1);
        store->written_end = MAX(store->written_end, refs[i].slot + 1);
    }
}

int store_seal(struct store *store, uint32_t *epoch)
{
    uint32_t index = store->sealed + 1 - store->oldest;
    uint32_t *held = store->sealed + 2 < WORKING ? realloc(store->held, (index + 1) * sizeof *held) : NULL;
    if (!held)
        return NO_MEMORY;
    held[index] = 0;
    store->held = held;
    *epoch = ++store->sealed;
    return 0;
}

void store_expire_before(struct store *store, uint32_t epoch)
{
    uint32_t expired = epoch - store->oldest;
    for (uint32_t i = 0; i < expired; i++)
        store->free += store->held[i];
    memmove(store->held, store->held + expired, (store->sealed + 1 - epoch) * sizeof *store->held);
    store->oldest = epoch;
    store->survey_lasts = 0;
}
