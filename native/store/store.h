/* The store as the firmware's C sees it. */
#pragma once
#include <errno.h>

#include "device/device.h"
#include "store/api.h"

#define BATCH_SLOTS (BUFFER_BYTES / SLOT_BYTES)
#define LONG_RUN 32 /* slots that write about as fast as any longer run */
#define HOLE 0x7fffffffU /* a state later than any epoch */
#define DAMAGED FAULT(OP_CHECK, EBADMSG)
#define MALFORMED FAULT(OP_CHECK, EINVAL)
#define NO_MEMORY FAULT(OP_ALLOCATE, ENOMEM)

struct store {
    struct device *device;
    uint32_t first, slots, limit;
    bool fixed, unsynced;

    /* Per slot, WORKING | the epoch that wrote it, or the last epoch that uses it, or HOLE. */
    uint32_t *states;
    uint32_t oldest, sealed; /* the epochs that have ended and not expired */
    uint32_t *held;          /* how many slots each of them holds, from the oldest on */
    uint64_t free, missing;
    uint32_t cursor;
    uint32_t written_end;  /* no slot from here on is in use or known to have been written */
    uint64_t recent_slots; /* handed out since the last look at fragmentation */
    uint64_t runs_taken;

    uint32_t holes, lowest_hole, end;  /* no hole lies before `lowest_hole`, and only holes from `end` on */
    uint32_t filled_start, filled_end; /* the free slots in here may have been holes, and not written since */

    /* What the last survey of the free slots found, and for how many more slots that is believed. */
    uint32_t shortest_run;
    double scatter;
    int64_t survey_lasts;

    /* Writes to these slots may be in flight. If one was freed, they must end before it is used again. */
    uint32_t flying_start, flying_end;
    bool flying_freed;

    /* Small writes gather here. */
    int gather_buffer;
    uint32_t gathered;
    struct ref gather_refs[BATCH_SLOTS];
};

static inline bool store_contains(const struct store *store, uint32_t slot)
{
    return slot >= store->first && slot < store->slots;
}

static inline bool store_in_use(const struct store *store, uint32_t slot)
{
    return store->states[slot] >= store->oldest;
}

static inline uint32_t store_with_room(const struct store *store)
{
    return store->slots - store->holes;
}

/* Makes so many holes free slots, the lowest first. There must be that many. */
int store_fill(struct store *store, uint64_t count);
/* Sets each ref's slot. If the device must grow, it grows for up to `expected` slots at once. */
int store_allocate(struct store *store, struct ref *refs, uint32_t count, uint64_t expected);
/* Samples the free slots, and chooses the shortest run that is worth taking. */
void store_survey(struct store *store);
/* Moves the cursor on to the slot that will be handed out next, if any is free. */
void store_seek(struct store *store);
/* Starts writing the buffer's first slots, with one command for each run. */
int store_submit(struct store *store, int buffer, const struct ref *refs, uint32_t count);

/* Makes slots of a committed generation working again. */
void store_claim(struct store *store, const struct ref *refs, uint64_t count);
/* Whether a working slot was written in this epoch. */
bool store_is_new(const struct store *store, uint32_t slot);

void crc32c_slots(const char *data, uint32_t count, struct ref *refs);
