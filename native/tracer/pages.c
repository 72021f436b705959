/* Finds the pages of a process that a save needs, and which of them were written since the last look. */
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/param.h>

#include "tracer/internal.h"

/* PAGEMAP_SCAN came with Linux 6.7, after many installed headers. */
struct scan_arguments {
    uint64_t size, flags, start, end, walk_end, vec, vec_len, max_pages;
    uint64_t inverted, all_of, any_of, returned;
};

#define SCAN_REQUEST _IOWR('f', 16, struct scan_arguments)
#define WP_MATCHING 1
#define IS_REGISTERED (1 << 0)
#define IS_WRITTEN (1 << 1)
#define IS_FILE (1 << 2)
#define IS_PRESENT (1 << 3)
#define IS_SWAPPED (1 << 4)
#define IS_ZERO_PAGE (1 << 5)
#define IS_GUARD (1 << 8)

#define ENTRY_SOFT_DIRTY (1ULL << 55)
#define ENTRY_EXCLUSIVE (1ULL << 56)
#define ENTRY_GUARD (1ULL << 58)
#define ENTRY_FILE (1ULL << 61)
#define ENTRY_SWAPPED (1ULL << 62)
#define ENTRY_PRESENT (1ULL << 63)

#define CHUNK 4096
/* Looking closely at this much takes as long as one more call. */
#define WORTH_A_CALL (64 * ARCH_PAGE_SIZE)
#define THICK_STRETCH (256UL << 20)

#define SCAN_OF(from, to, runs, room)                                                                        \
    .size = sizeof(struct scan_arguments), .start = from, .end = to, .vec = (uint64_t)(runs), .vec_len = room

struct scan {
    int fd, flags;
    struct run_list *pages, *guards;
};

static int append(struct run_list *list, uint64_t start, uint64_t end, bool written)
{
    struct page_run *last = list->count ? &list->runs[list->count - 1] : NULL;
    if (last && last->end == start && last->written == written) {
        last->end = end;
        return 0;
    }
    if (list->count == list->capacity) {
        uint64_t capacity = list->capacity ? list->capacity * 2 : CHUNK;
        struct page_run *runs = realloc(list->runs, capacity * sizeof *runs);
        if (!runs)
            return -ENOMEM;
        list->runs = runs;
        list->capacity = capacity;
    }
    list->runs[list->count++] = (struct page_run){start, end, written};
    return 0;
}

/* Returns how many runs it found, and moves `start` past them. */
static int scan_more(int fd, struct scan_arguments *arguments)
{
    const struct page_run *found = (void *)arguments->vec;
    int count = ioctl(fd, SCAN_REQUEST, arguments);
    if (count < 0)
        return -errno;
    /* Some kernels leave walk_end behind the last run that they reported. */
    arguments->start = MAX(count ? found[count - 1].end : 0, arguments->walk_end);
    return count;
}

/* Classifies each page from `start` to `end`. */
static int scan_closely(const struct scan *scan, const struct scan_range *range, uint64_t start, uint64_t end)
{
    struct page_run found[CHUNK];
    /* Asking whether a page is a file's costs a look at the page, so only file mappings pay for it. */
    uint64_t unwanted = range->file ? IS_FILE : IS_ZERO_PAGE;
    struct scan_arguments arguments = {
        SCAN_OF(start, end, found, CHUNK),
        .flags = range->tracked && scan->flags & SCAN_PROTECT ? WP_MATCHING : 0,
        .inverted = unwanted,
        .all_of = unwanted,
        /* Without this, protecting a range would build page tables for all of it. */
        .any_of = IS_PRESENT | IS_SWAPPED,
        .returned = IS_WRITTEN | (range->file ? IS_SWAPPED : 0) | (scan->flags & SCAN_GUARDS ? IS_GUARD : 0),
    };
    int error = 0;
    while (arguments.start < end && !error) {
        int count = scan_more(scan->fd, &arguments);
        error = MIN(count, 0);
        for (int i = 0; i < count && !error; i++) {
            /* In a file mapping, a protected page that was dropped leaves a marker that looks swapped. */
            bool written = !range->tracked || found[i].written & (IS_WRITTEN | IS_SWAPPED);
            error = append(found[i].written & IS_GUARD ? scan->guards : scan->pages, found[i].start,
                           found[i].end, written);
        }
    }
    return error;
}

/*
 * Every page here is protected, but for those without a page table, which some kernels do not report. On the
 * others a look now and then still keeps a region that was just unmapped from counting as full.
 */
static int take_unreported(const struct scan *scan, uint64_t start, uint64_t end)
{
    uint64_t stride = ARCH_PAGE_TABLE_SPAN * (scan->flags & SCAN_SHOWS_HOLES ? 32 : 1);
    int error = 0;
    while (start < end && !error) {
        struct page_run first;
        struct scan_arguments arguments = {SCAN_OF(start, end, &first, 1), .max_pages = 1,
                                           .any_of = IS_PRESENT | IS_SWAPPED, .returned = IS_PRESENT};
        int count = scan_more(scan->fd, &arguments);
        if (count <= 0)
            return count;
        start = MIN((first.start | (stride - 1)) + 1, end);
        error = append(scan->pages, first.start, start, false);
    }
    return error;
}

/*
 * The kernel answers one question six times as fast as any other: which pages are not protected. Those are
 * written or missing, and only they need a close look.
 */
static int scan_for_changes(const struct scan *scan, const struct scan_range *range)
{
    struct page_run found[CHUNK];
    struct scan_arguments arguments = {SCAN_OF(range->start, range->end, found, CHUNK), .all_of = IS_WRITTEN,
                                       .returned = IS_WRITTEN};
    uint64_t done = range->start;
    int error = 0;
    while (arguments.start < range->end && !error) {
        int count = scan_more(scan->fd, &arguments);
        error = MIN(count, 0);
        for (int first = 0, last; first < count && !error; first = last + 1) {
            for (last = first; last + 1 < count && found[last + 1].start - found[last].end < WORTH_A_CALL;)
                last++;
            /* Where changes lie this thick, the first look only adds to the cost. */
            if (count == CHUNK && !first && last == count - 1)
                arguments.start = found[last].end = MIN(found[last].end + THICK_STRETCH, range->end);
            error = take_unreported(scan, done, found[first].start);
            done = found[last].end;
            error = error ? error : scan_closely(scan, range, found[first].start, done);
        }
    }
    return error ? error : take_unreported(scan, done, range->end);
}

static int scan_with_ioctl(const struct scan *scan, const struct scan_range *range)
{
    return range->tracked && !range->file && range->end - range->start > 4 * WORTH_A_CALL
               ? scan_for_changes(scan, range)
               : scan_closely(scan, range, range->start, range->end);
}

static int take_entry(const struct scan *scan, const struct scan_range *range, uint64_t address, uint64_t entry)
{
    if (entry & ENTRY_GUARD)
        return append(scan->guards, address, address + ARCH_PAGE_SIZE, false);
    if (range->file && entry & ENTRY_FILE)
        return 0;
    /* A dropped page that is read again is the shared zero page, and is not soft-dirty. */
    bool clean = range->tracked && scan->flags & SCAN_SOFT_DIRTY && !(entry & (ENTRY_SOFT_DIRTY | ENTRY_FILE)) &&
                 entry & (ENTRY_EXCLUSIVE | ENTRY_SWAPPED);
    return append(scan->pages, address, address + ARCH_PAGE_SIZE, !clean);
}

static int scan_by_reading(const struct scan *scan, const struct scan_range *range)
{
    uint64_t entries[CHUNK];
    int error = 0;
    for (uint64_t address = range->start; address < range->end && !error;) {
        uint64_t left = (range->end - address) / ARCH_PAGE_SIZE;
        ssize_t size = pread(scan->fd, entries, (left < CHUNK ? left : CHUNK) * sizeof *entries,
                             address / ARCH_PAGE_SIZE * sizeof *entries);
        if (size <= 0)
            return size ? -errno : -ESRCH;
        for (size_t i = 0; i < size / sizeof *entries && !error; i++, address += ARCH_PAGE_SIZE)
            if (entries[i] & (ENTRY_PRESENT | ENTRY_SWAPPED))
                error = take_entry(scan, range, address, entries[i]);
    }
    return error;
}

int scan_pages(int pagemap_fd, int flags, const struct scan_range *ranges, int count, struct run_list *pages,
               struct run_list *guards)
{
    struct scan scan = {pagemap_fd, flags, pages, guards};
    int error = 0;
    pages->count = guards->count = 0;
    for (int i = 0; i < count && !error; i++)
        error = (flags & SCAN_IOCTL ? scan_with_ioctl : scan_by_reading)(&scan, &ranges[i]);
    return error;
}

int scan_unregistered(int pagemap_fd, const struct scan_range *ranges, int count, uint8_t *unregistered)
{
    for (int i = 0; i < count; i++) {
        struct page_run found;
        struct scan_arguments arguments = {
            SCAN_OF(ranges[i].start, ranges[i].end, &found, 1),
            .max_pages = 1,
            .inverted = IS_REGISTERED,
            .all_of = IS_REGISTERED,
            .returned = IS_REGISTERED,
        };
        int result = ioctl(pagemap_fd, SCAN_REQUEST, &arguments);
        if (result < 0)
            return -errno;
        unregistered[i] = result > 0;
    }
    return 0;
}

int scan_features(int pagemap_fd)
{
    struct scan_arguments arguments = {.size = sizeof arguments, .returned = IS_GUARD};
    if (ioctl(pagemap_fd, SCAN_REQUEST, &arguments) >= 0)
        return SCAN_IOCTL | SCAN_GUARDS;
    arguments.returned = IS_WRITTEN;
    return ioctl(pagemap_fd, SCAN_REQUEST, &arguments) >= 0 ? SCAN_IOCTL : 0;
}

int scan_shows_holes(int pagemap_fd, uint64_t start, uint64_t end)
{
    struct page_run found;
    struct scan_arguments arguments = {SCAN_OF(start, end, &found, 1), .all_of = IS_WRITTEN, .returned = IS_WRITTEN};
    return scan_more(pagemap_fd, &arguments) == 1 && found.start == start && found.end == end;
}
