/* Where to write next. Each run of free slots costs a command, so the longest are taken in next-fit order,
 * and the others have until the next lap to merge. */
#include <sys/param.h>

#include "store/store.h"

#define SAMPLES 64
#define SAMPLE_SLOTS 1024
#define SURVEY_LASTS 16384
#define CHOSEN_PART 8     /* of the free slots: those in the longest runs */
#define NEXT_SLOTS 65536U /* about a round of the drain and a save */

/* Of the sampled free slots, those in runs of each length or longer. */
struct census {
    uint64_t slots[LONG_RUN + 1], runs[LONG_RUN + 1];
};

static void take_census(const struct store *store, struct census *census)
{
    uint64_t stride = MAX(store->slots / SAMPLES, SAMPLE_SLOTS);
    for (uint64_t first = store->first; first < store->slots; first += stride) {
        uint64_t end = MIN(first + SAMPLE_SLOTS, store->slots), length = 0;
        for (uint64_t slot = first; slot <= end; slot++) {
            if (slot < end && !store_in_use(store, slot)) {
                length++;
            } else if (length) {
                census->slots[MIN(length, LONG_RUN)] += length;
                census->runs[MIN(length, LONG_RUN)]++;
                length = 0;
            }
        }
    }
    for (int length = LONG_RUN - 1; length; length--) {
        census->slots[length] += census->slots[length + 1];
        census->runs[length] += census->runs[length + 1];
    }
}

/* How short the runs get if so many slots are taken, the longest first. */
static uint32_t length_for(const struct store *store, const struct census *census, uint64_t wanted)
{
    uint32_t length = LONG_RUN;
    while (length > 1 && census->slots[length] * store->free < wanted * census->slots[1])
        length--;
    return length;
}

void store_survey(struct store *store)
{
    struct census census = {0};
    take_census(store, &census);
    uint64_t chosen = store->free / CHOSEN_PART;
    uint32_t next = length_for(store, &census, MAX(chosen, MIN(store->free, NEXT_SLOTS)));
    store->scatter = census.slots[next] ? (double)census.runs[next] / census.slots[next] : 0;
    store->shortest_run = length_for(store, &census, chosen);
    store->survey_lasts = MIN(SURVEY_LASTS, MAX(chosen, BATCH_SLOTS));
}

/* The start of the first run that is long enough, or 0. It looks from the far end of each place in turn. */
static uint32_t find_run(const struct store *store, uint64_t start)
{
    for (uint64_t known = start; start + store->shortest_run <= store->slots;) {
        uint64_t end = start + store->shortest_run, slot = end;
        while (slot > known && !store_in_use(store, slot - 1))
            slot--;
        if (slot == known)
            return start;
        start = slot;
        known = end;
    }
    return 0;
}

void store_seek(struct store *store)
{
    if (!store->free || (store->cursor < store->slots && !store_in_use(store, store->cursor)))
        return;
    if (store->survey_lasts <= 0)
        store_survey(store);
    uint32_t slot = find_run(store, store->cursor);
    while (!slot && !(slot = find_run(store, store->first)))
        store->shortest_run = (store->shortest_run + 1) / 2;
    store->cursor = slot;
    store->runs_taken++;
}

uint64_t store_runs_taken(struct store *store)
{
    return store->runs_taken;
}

double store_scatter(struct store *store)
{
    return store->scatter;
}
