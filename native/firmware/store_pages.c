/* From a process or file to the device. Each thread takes a batch of pending pages, reads them into a
 * staging buffer, checksums them and submits the buffer, however scattered the pages were. */
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <unistd.h>

#include "firmware/endpoint.h"

/* A trigger has to wait for what the drain has in flight. */
#define BACKGROUND_BUFFERS 3
#define BACKGROUND_BATCH 256
#define FEW_PAGES 16
#define PAGEMAP_PRESENT (1ULL << 63)
#define PAGEMAP_FRAME ((1ULL << 55) - 1)

struct pass {
    struct table *table;
    const struct endpoint *sources;
    uint64_t source_count;
    int which;
    bool strict;
    struct progress *progress;

    pthread_mutex_t lock; /* guards what follows, the table and the store */
    size_t leaf, leaves_left;
    unsigned page;
    uint64_t allowance, stored;
    int fault;

    int pagemap, pagemap_pid; /* a background pass has one thread */
};

struct batch {
    const struct endpoint *source;
    struct scatter pages;
    struct leaf *leaves[BATCH_SLOTS];
    enum { UNREADABLE, ZEROS, DATA } kinds[BATCH_SLOTS];
};

static int compare_space(const void *space, const void *source)
{
    uint64_t a = *(const uint64_t *)space, b = ((const struct endpoint *)source)->space;
    return (a > b) - (a < b);
}

static uint64_t wanted_bits(const struct pass *pass, const struct leaf *leaf, unsigned word)
{
    if (pass->which == PAGES_SETTLED)
        return leaf->settled[word];
    return leaf->pending[word] & ~(pass->which == PAGES_COOL ? leaf->hot[word] : 0);
}

static unsigned wanted_pages(const struct pass *pass, const struct leaf *leaf, const struct endpoint **source)
{
    unsigned count = 0;
    for (unsigned word = 0; word < LEAF_WORDS && leaf->pending_count; word++)
        count += __builtin_popcountll(wanted_bits(pass, leaf, word));
    if (count)
        *source = bsearch(&leaf->space, pass->sources, pass->source_count, sizeof **source, compare_space);
    return count && *source ? count : 0;
}

static unsigned page_of(uint64_t address)
{
    return address % LEAF_SPAN / PAGE_BYTES;
}

/* Takes the next pages that have one source. */
static bool pick(struct pass *pass, struct batch *batch, char *memory)
{
    struct scatter *pages = &batch->pages;
    uint32_t most = pass->fault ? 0 : MIN(pass->allowance, pass->strict ? BATCH_SLOTS : BACKGROUND_BATCH);
    pages->count = 0;
    while (pass->leaves_left && pages->count < most) {
        struct leaf *leaf = pass->table->leaves[pass->leaf];
        const struct endpoint *source;
        if (wanted_pages(pass, leaf, &source)) {
            if (pages->count && source != batch->source)
                break;
            batch->source = source;
            for (; pass->page < LEAF_PAGES && pages->count < most; pass->page++) {
                if (wanted_bits(pass, leaf, pass->page / 64) >> pass->page % 64 & 1) {
                    batch->leaves[pages->count] = leaf;
                    pages->addresses[pages->count] = leaf->address + pass->page * PAGE_BYTES;
                    pages->memory[pages->count] = memory + pages->count * PAGE_BYTES;
                    pages->count++;
                }
            }
            if (pass->page < LEAF_PAGES)
                break;
        }
        pass->page = 0;
        pass->leaf = (pass->leaf + 1) % pass->table->count;
        pass->leaves_left--;
    }
    pass->allowance -= pages->count;
    return pages->count;
}

static int read_batch(struct pass *pass, struct batch *batch)
{
    static const char zeros[PAGE_BYTES];
    for (uint32_t done = 0, first = 0; done < batch->pages.count; first = done) {
        int error = endpoint_read(batch->source, &batch->pages, &done);
        for (uint32_t i = first; i < done; i++)
            batch->kinds[i] = memcmp(batch->pages.memory[i], zeros, PAGE_BYTES) ? DATA : ZEROS;
        if (error && pass->strict) {
            pass->progress->space = batch->source->space;
            pass->progress->address = batch->pages.addresses[done];
            return FAULT(OP_SOURCE, error);
        }
        if (error)
            batch->kinds[done++] = UNREADABLE;
        while (error && error != EFAULT && done < batch->pages.count)
            batch->kinds[done++] = UNREADABLE;
    }
    return 0;
}

/* Moves the pages that need a slot to the front of the buffer, and returns their number. */
static uint32_t compact(const struct batch *batch)
{
    uint32_t count = 0;
    for (uint32_t i = 0; i < batch->pages.count; i++)
        if (batch->kinds[i] == DATA && count++ != i)
            memcpy(batch->pages.memory[count - 1], batch->pages.memory[i], PAGE_BYTES);
    return count;
}

/* Only root is shown frame numbers. No restore needs them, so a frozen job does not wait for them. */
static void note_frames(struct pass *pass, const struct batch *batch)
{
    const struct scatter *pages = &batch->pages;
    if (batch->source->pid != pass->pagemap_pid) {
        if (pass->pagemap >= 0)
            close(pass->pagemap);
        pass->pagemap_pid = batch->source->pid;
        pass->pagemap =
            pass->pagemap_pid && !geteuid() ? open_proc(pass->pagemap_pid, "pagemap", O_RDONLY) : -1;
    }
    for (uint32_t first = 0, end; pass->pagemap >= 0 && first < pages->count; first = end) {
        struct leaf *leaf = batch->leaves[first];
        for (end = first + 1; end < pages->count && batch->leaves[end] == leaf;)
            end++;
        uint64_t words[LEAF_PAGES];
        unsigned low = page_of(pages->addresses[first]);
        ssize_t length = (page_of(pages->addresses[end - 1]) + 1 - low) * sizeof *words;
        off_t offset = pages->addresses[first] / PAGE_BYTES * sizeof *words;
        /* For a few scattered pages, reading the map would cost more than copying them did. */
        if ((size_t)length > 2 * (end - first) * sizeof *words || end - first < MIN(pages->count, FEW_PAGES) ||
            pread(pass->pagemap, words + low, length, offset) != length)
            continue;
        for (uint32_t i = first; i < end; i++) {
            unsigned page = page_of(pages->addresses[i]);
            uint64_t frame = words[page] & PAGEMAP_PRESENT ? words[page] & PAGEMAP_FRAME : 0;
            if (leaf->frames || (frame && (leaf->frames = calloc(LEAF_PAGES, sizeof *leaf->frames))))
                leaf->frames[page] = frame;
        }
    }
}

static int enter_batch(struct pass *pass, const struct batch *batch, int buffer, struct ref *refs,
                       uint32_t count)
{
    struct store *store = pass->table->store;
    struct progress *progress = pass->progress;
    int fault = count ? store_allocate(store, refs, count, progress->total - progress->done) : 0;
    if (fault)
        return fault;
    for (uint32_t i = 0, next = 0; i < batch->pages.count; i++) {
        struct leaf *leaf = batch->leaves[i];
        unsigned page = page_of(batch->pages.addresses[i]);
        if (batch->kinds[i] == UNREADABLE) {
            leaf_defer(pass->table, leaf, page);
            continue;
        }
        leaf_set(pass->table, leaf, page,
                 batch->kinds[i] == DATA ? refs[next++] : (struct ref){ZERO_SLOT, 0});
        if (leaf->frames)
            leaf->frames[page] = 0;
        pass->stored++;
    }
    progress->done += batch->pages.count;
    return store_submit(store, buffer, refs, count);
}

static bool interrupted(const struct pass *pass)
{
    return __atomic_load_n(&pass->progress->interrupted, __ATOMIC_RELAXED);
}

static int store_batch(struct pass *pass, int buffer, bool *more)
{
    struct batch batch;
    struct ref refs[BATCH_SLOTS];
    char *memory = device_memory(pass->table->store->device, buffer);
    pthread_mutex_lock(&pass->lock);
    *more = !interrupted(pass) && pick(pass, &batch, memory);
    pthread_mutex_unlock(&pass->lock);
    int fault = *more ? read_batch(pass, &batch) : 0;
    if (fault || !*more)
        return fault;
    uint32_t count = compact(&batch);
    crc32c_slots(memory, count, refs);
    pthread_mutex_lock(&pass->lock);
    fault = pass->fault ? pass->fault : enter_batch(pass, &batch, buffer, refs, count);
    *more = pass->progress->done < pass->progress->total;
    pthread_mutex_unlock(&pass->lock);
    if (!fault && !pass->strict)
        note_frames(pass, &batch);
    return fault;
}

static void *work(void *argument)
{
    struct pass *pass = argument;
    struct device *device = pass->table->store->device;
    int buffer, fault = 0;
    for (bool more = true; more && !fault;) {
        if ((fault = device_take(device, pass->strict ? BUFFERS : BACKGROUND_BUFFERS, &buffer)))
            break;
        fault = store_batch(pass, buffer, &more);
        device_give(device, buffer);
    }
    pthread_mutex_lock(&pass->lock);
    pass->fault = pass->fault ? pass->fault : fault;
    pthread_mutex_unlock(&pass->lock);
    return NULL;
}

int pages_store(struct table *table, const struct endpoint *sources, uint64_t count, int which,
                bool strict, uint64_t limit, struct progress *progress, uint64_t *stored)
{
    struct pass pass = {.table = table,
                        .sources = sources,
                        .source_count = count,
                        .which = which,
                        .strict = strict,
                        .progress = progress,
                        .lock = PTHREAD_MUTEX_INITIALIZER,
                        .leaves_left = table->count,
                        .allowance = limit,
                        .pagemap = -1};
    uint64_t total = 0;
    const struct endpoint *source;
    for (size_t i = 0; i < table->count; i++)
        total += wanted_pages(&pass, table->leaves[i], &source);
    *stored = progress->done = 0;
    progress->total = MIN(total, limit);
    if (!progress->total)
        return 0;
    /* Passes that cannot do it all take turns, or busy pages at low addresses would starve the rest. */
    pass.leaf = limit < total ? table->resume % table->count : 0;
    run_in_parallel(work, &pass, strict ? progress->total : 0);
    table->resume = pass.leaf + (pass.page != 0);
    if (pass.pagemap >= 0)
        close(pass.pagemap);
    *stored = pass.stored;
    /* In the background, a failed write is reported now and does not wait to spoil a save. */
    return pass.fault || strict || interrupted(&pass) ? pass.fault : store_drain(table->store);
}
