/* The device as checksummed slots. One thread at a time calls a store.
 *
 * A slot is free, or a hole, or working (the next generation will use it), or held until some epoch expires. An epoch
 * is one attempt to commit; they are numbered from 1 in each process, and expire in order. */
#pragma once
#include "device/api.h"

#define SLOT_BYTES 4096
#define FIRST_SLOT 2 /* in no format does a ref lead to a lower one */
#define MAX_SLOTS 0xffffffff

struct ref {
    uint32_t slot, crc;
};

/* In slots. All from `end` on are holes. */
struct usage {
    uint64_t end, used, free, holes;
};

struct store;

/* `slots` are in use or ready for it, and those before `first` belong to the commit records. If `fixed`, the
 * device already has room for `limit` slots. */
struct store *store_open(struct device *device, uint32_t first, uint32_t slots, uint32_t limit, bool fixed,
                         uint32_t epochs);
void store_close(struct store *store);
uint32_t store_slots(struct store *store);
/* How many slots were lacking at the last fault (OP_RESIZE, any). */
uint64_t store_missing(struct store *store);

/* Fills working slots, the last one padded with zeros. They may wait in memory until the barrier. */
int store_write(struct store *store, const char *data, uint64_t length, struct ref *refs);
int store_read(struct store *store, const struct ref *refs, uint64_t count, char *data);
/* Waits until all that was written can be read. */
int store_drain(struct store *store);
int store_barrier(struct store *store);
/* See device_recover. If true, no slot written in this epoch can be trusted. */
bool store_recover(struct store *store);

void store_release(struct store *store, const struct ref *refs, uint64_t count);
/* Notes slots that an earlier process committed. Start with the newest epoch. */
void store_hold(struct store *store, const struct ref *refs, uint64_t count, uint32_t epoch);
/* Ends the epoch: what is working now is held at least until it expires. */
int store_seal(struct store *store, uint32_t *epoch);
void store_expire_before(struct store *store, uint32_t epoch);

/* Grows towards so many free slots, by at most `step`. Sets `enough` once they are there. */
int store_reserve(struct store *store, uint64_t count, uint32_t step, bool *enough);
/* How many runs of slots have been handed out, and how many each of the next slots is expected to add. */
uint64_t store_runs_taken(struct store *store);
double store_scatter(struct store *store);
/* If much is being written and would fall into short gaps, grows by some of what is left to `most` slots.
 * That is for speed only, so it is no fault if there is no room. */
int store_spread(struct store *store, uint64_t most);
/* Writes zeros to the next slots if they were never written: the first write to a block that fallocate
 * gave costs a journal commit. */
int store_prime(struct store *store);
/* Whether anything was written or allocated since the last barrier. */
bool store_unsynced(struct store *store);

void store_usage(struct store *store, struct usage *usage);
/* Notes that the file has no room for those of these slots that are free. Call it after store_hold. */
void store_note_hole(struct store *store, uint32_t start, uint32_t end);
/* Makes a hole of at most `most` slots, from the next run of at least `shortest` free ones under `below`.
 * Lowers `below`, to 0 once no slot is left to look at. */
int store_punch(struct store *store, uint32_t *below, uint32_t shortest, uint64_t most);
/* Cuts off the holes at the end, but leaves the file at least so many slots. */
int store_truncate(struct store *store, uint32_t least);

uint32_t crc32c(const char *data, uint64_t length);
uint32_t crc32c_by_table(const char *data, uint64_t length);
