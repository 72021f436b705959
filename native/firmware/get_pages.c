/* From the device to a process or file. Each thread checks and delivers one batch while its next is read. */
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "firmware/endpoint.h"

#define MAX_GAP 8 /* reading through so many unwanted slots is quicker than another command */
#define SCATTERED_RUN 32
#define PIECE 48 /* pages that are delivered while their check still has them in the cache */

/* A page to get: its slot, then its leaf's index, then its index in the leaf. */
typedef uint64_t item;
_Static_assert((uint64_t)MAX_LEAVES *LEAF_PAGES <= 1ULL << 32, "a page's place fits beside its slot");

struct pass {
    struct table *table;
    const struct endpoint *sink; /* NULL to only check */
    uint64_t end;
    struct progress *progress;
    item *items;
    uint64_t count;

    pthread_mutex_t lock; /* guards what follows */
    uint64_t next;
    int fault;
};

struct batch {
    const item *items;
    uint32_t count;
    int buffer, fault;
    uint32_t places[BATCH_SLOTS]; /* where in the buffer each page goes */
};

static uint32_t slot_of(item it)
{
    return it >> 32;
}

static const struct leaf *leaf_of(const struct pass *pass, item it)
{
    return pass->table->leaves[(uint32_t)it / LEAF_PAGES];
}

static uint64_t address_of(const struct pass *pass, item it)
{
    return leaf_of(pass, it)->address + it % LEAF_PAGES * PAGE_BYTES;
}

/* How far on from one page's slot the next one's is, if one command can read both; else 0. */
static uint32_t step(item from, item to)
{
    uint64_t distance = (uint64_t)slot_of(to) - slot_of(from);
    return slot_of(from) != ZERO_SLOT && slot_of(to) != ZERO_SLOT && distance <= MAX_GAP + 1 ? distance : 0;
}

static bool pick(struct pass *pass, struct batch *batch)
{
    pthread_mutex_lock(&pass->lock);
    const item *items = batch->items = pass->items + pass->next;
    uint32_t count = 0, place = 0;
    for (; !pass->fault && pass->next + count < pass->count; count++) {
        if (count)
            place += MAX(step(items[count - 1], items[count]), 1);
        if (place >= BATCH_SLOTS)
            break;
        batch->places[count] = place;
    }
    pass->next += batch->count = count;
    pthread_mutex_unlock(&pass->lock);
    return count;
}

/* Takes a buffer for the next batch and asks for its slots. Returns whether there was a batch. */
static bool begin(struct pass *pass, struct batch *batch)
{
    struct device *device = pass->table->store->device;
    if (!pick(pass, batch))
        return false;
    int buffer, fault = device_take(device, BUFFERS, &buffer);
    batch->buffer = fault ? -1 : buffer;
    for (uint32_t first = 0, end; !fault && first < batch->count; first = end) {
        for (end = first + 1; end < batch->count && step(batch->items[end - 1], batch->items[end]);)
            end++;
        uint64_t slot = slot_of(batch->items[first]), at = batch->places[first] * SLOT_BYTES;
        if (slot == ZERO_SLOT)
            memset(device_memory(device, buffer) + at, 0, SLOT_BYTES);
        else
            fault = device_submit(device, OP_READ, buffer, at, slot * SLOT_BYTES,
                                  (batch->places[end - 1] + 1) * SLOT_BYTES - at);
    }
    batch->fault = fault;
    return true;
}

/* Goes on from page `*done`. On a fault, that is the page which it concerns. */
static int deliver_piece(const struct pass *pass, const struct batch *batch, char *memory, uint32_t *done)
{
    struct ref found[PIECE];
    struct scatter pages;
    uint32_t first = *done, start = batch->places[first], count = 0, delivered = 0;
    while (first + count < batch->count && batch->places[first + count] < start + PIECE)
        count++;
    crc32c_slots(memory + start * PAGE_BYTES, batch->places[first + count - 1] + 1 - start, found);
    for (pages.count = 0; pages.count < count; pages.count++) {
        item it = batch->items[first + pages.count];
        uint32_t place = batch->places[first + pages.count];
        if (slot_of(it) != ZERO_SLOT &&
            found[place - start].crc != leaf_of(pass, it)->entries[it % LEAF_PAGES].crc) {
            *done += pages.count;
            return DAMAGED;
        }
        pages.addresses[pages.count] = address_of(pass, it);
        pages.memory[pages.count] = memory + place * PAGE_BYTES;
    }
    int error = pass->sink ? endpoint_write(pass->sink, &pages, pass->end, &delivered) : 0;
    *done += error ? delivered : count;
    return error ? FAULT(OP_SINK, error) : 0;
}

static void complete(struct pass *pass, const struct batch *batch)
{
    struct device *device = pass->table->store->device;
    uint32_t done = 0;
    int fault = batch->fault ? batch->fault : device_await(device, batch->buffer);
    while (!fault && done < batch->count)
        fault = deliver_piece(pass, batch, device_memory(device, batch->buffer), &done);
    if (batch->buffer >= 0)
        device_give(device, batch->buffer);
    pthread_mutex_lock(&pass->lock);
    pass->progress->done += batch->count;
    if (fault && !pass->fault) {
        item it = batch->items[MIN(done, batch->count - 1)];
        pass->fault = fault;
        pass->progress->space = leaf_of(pass, it)->space;
        pass->progress->address = address_of(pass, it);
    }
    pthread_mutex_unlock(&pass->lock);
}

static void *work(void *pass)
{
    struct batch batches[2];
    for (bool turn = 0, more = begin(pass, &batches[0]); more; turn = !turn) {
        more = begin(pass, &batches[!turn]);
        complete(pass, &batches[turn]);
    }
    return NULL;
}

static int compare_items(const void *a, const void *b)
{
    return (*(const item *)a > *(const item *)b) - (*(const item *)a < *(const item *)b);
}

static int run(struct pass *pass)
{
    /* After much churn, neighbours in memory are far apart on the device, which minds that far more than
     * memory does. Then go in the device's order. */
    uint64_t commands = 0;
    for (uint64_t i = 1; i < pass->count; i++)
        commands += slot_of(pass->items[i]) != ZERO_SLOT && !step(pass->items[i - 1], pass->items[i]);
    if (commands * SCATTERED_RUN > pass->count)
        qsort(pass->items, pass->count, sizeof(item), compare_items);
    pass->progress->done = 0;
    pass->progress->total = pass->count;
    run_in_parallel(work, pass, pass->count);
    free(pass->items);
    return pass->fault;
}

static void list_pages(struct pass *pass, size_t index, uint64_t start, uint64_t end)
{
    const struct leaf *leaf = pass->table->leaves[index];
    uint32_t lowest = pass->sink && !pass->sink->skip_zeros ? ZERO_SLOT : FIRST_SLOT;
    for (unsigned word = 0; word < LEAF_WORDS; word++)
        FOR_EACH_PAGE(page, word, leaf->known[word] & leaf_mask(leaf, word, start, end))
            if (leaf->entries[page].slot >= lowest)
                pass->items[pass->count++] =
                    (item)leaf->entries[page].slot << 32 | (index * LEAF_PAGES + page);
}

int pages_get(struct table *table, const struct endpoint *sink, const struct page_range *ranges,
              uint64_t count, struct progress *progress)
{
    uint64_t most = 0;
    for (uint64_t i = 0; i < count; i++) {
        struct page_counts counts;
        table_count(table, sink->space, sink->space, ranges[i].start, ranges[i].end, &counts);
        most += sink->skip_zeros ? counts.slots : counts.stored;
    }
    struct pass pass = {.table = table,
                        .sink = sink,
                        .end = count ? ranges[count - 1].end : 0,
                        .progress = progress,
                        .items = malloc((most + 1) * sizeof(item)),
                        .lock = PTHREAD_MUTEX_INITIALIZER};
    if (!pass.items)
        return NO_MEMORY;
    for (const struct page_range *range = ranges; range < ranges + count; range++)
        for (size_t i = table_find(table, sink->space, range->start);
             i < table->count && table->leaves[i]->space == sink->space &&
             table->leaves[i]->address < range->end;
             i++)
            list_pages(&pass, i, range->start, range->end);
    return run(&pass);
}

int pages_verify(struct table *table, struct progress *progress)
{
    struct page_counts counts;
    table_count(table, 0, UINT64_MAX, 0, ADDRESS_END, &counts);
    struct pass pass = {.table = table,
                        .progress = progress,
                        .items = malloc((counts.slots + 1) * sizeof(item)),
                        .lock = PTHREAD_MUTEX_INITIALIZER};
    if (!pass.items)
        return NO_MEMORY;
    for (size_t i = 0; i < table->count; i++)
        list_pages(&pass, i, 0, ADDRESS_END);
    return run(&pass);
}
