/* Finds the pages of a process that a save needs, and which of them were written since the last look. */
#include <stdlib.h>
#include <sys/ioctl.h>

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

static int scan_with_ioctl(const struct scan *scan, const struct scan_range *range)
{
    struct page_run found[CHUNK];
    /* Asking whether a page is a file's costs a look at the page, so only file mappings pay for it. */
    uint64_t unwanted = range->file ? IS_FILE : IS_ZERO_PAGE;
    struct scan_arguments arguments = {
        .size = sizeof arguments,
        .flags = range->tracked && scan->flags & SCAN_PROTECT ? WP_MATCHING : 0,
        .end = range->end,
        .vec = (uint64_t)found,
        .vec_len = CHUNK,
        .inverted = unwanted,
        .all_of = unwanted,
        /* Without this, protecting a range would build page tables for all of it. */
        .any_of = IS_PRESENT | IS_SWAPPED,
        .returned = IS_WRITTEN | (range->file ? IS_SWAPPED : 0) | (scan->flags & SCAN_GUARDS ? IS_GUARD : 0),
    };
    for (arguments.start = range->start; arguments.start < range->end;) {
        int count = ioctl(scan->fd, SCAN_REQUEST, &arguments), error = count < 0 ? -errno : 0;
        for (int i = 0; i < count && !error; i++) {
            /* In a file mapping, a protected page that was dropped leaves a marker that looks swapped. */
            bool written = !range->tracked || found[i].written & (IS_WRITTEN | IS_SWAPPED);
            error = append(found[i].written & IS_GUARD ? scan->guards : scan->pages, found[i].start,
                           found[i].end, written);
        }
        if (error)
            return error;
        /* Some kernels leave walk_end behind the last run that they reported. */
        uint64_t reported = count ? found[count - 1].end : 0;
        arguments.start = reported > arguments.walk_end ? reported : arguments.walk_end;
    }
    return 0;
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
            .size = sizeof arguments,
            .start = ranges[i].start,
            .end = ranges[i].end,
            .vec = (uint64_t)&found,
            .vec_len = 1,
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
