/* Finds the pages of a process that a save needs, and which of them were written since the last look. */
#include <linux/userfaultfd.h>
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
#define FEW 64
/* A page that was just read is hardly ever evicted again at once. */
#define MOST_READS 8
/* Looking closely at this much takes as long as one more call. */
#define WORTH_A_CALL (64 * ARCH_PAGE_SIZE)
#define THICK_STRETCH (256UL << 20)

#define SCAN_OF(from, to, runs, room)                                                                        \
    .size = sizeof(struct scan_arguments), .start = from, .end = to, .vec = (uint64_t)(runs), .vec_len = room

struct scan {
    int fd, memory, flags;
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

static int read_entries(int fd, uint64_t address, uint64_t end, uint64_t *entries)
{
    size_t wanted = MIN((end - address) / ARCH_PAGE_SIZE, CHUNK) * sizeof *entries;
    ssize_t size = pread(fd, entries, wanted, address / ARCH_PAGE_SIZE * sizeof *entries);
    return size > 0 ? (int)(size / sizeof *entries) : size ? -errno : -ESRCH;
}

static bool is_frozen(const struct scan *scan)
{
    return scan->memory >= 0;
}

static bool doubts_swapped(const struct scan *scan, const struct scan_range *range)
{
    return is_frozen(scan) && (range->file || scan->flags & SCAN_PROBE_SWAPPED);
}

/*
 * A marker in an empty entry looks like a swapped page. A guard page is one, and a protected page of a file
 * mapping leaves one when it is dropped or truncated. Reading the page shows what is there.
 */
static int take_swapped(const struct scan *scan, const struct scan_range *range, uint64_t address, bool written)
{
    uint64_t entry = ENTRY_SWAPPED, end = address + ARCH_PAGE_SIZE;
    for (int reads = 0; entry & ENTRY_SWAPPED && reads < MOST_READS; reads++) {
        char byte;
        ssize_t got = pread(scan->memory, &byte, 1, address);
        if (!got || (got < 0 && errno != EIO))
            return got ? -errno : -ESRCH;
        int count = read_entries(scan->fd, address, end, &entry);
        if (count < 0)
            return count;
        if (got < 0)
            return entry & ENTRY_GUARD || !range->file ? append(scan->guards, address, end, false) : 0;
    }
    if (range->file && (entry & ENTRY_FILE || !(entry & (ENTRY_PRESENT | ENTRY_SWAPPED))))
        return 0;
    return append(scan->pages, address, end, written);
}

static int take_run(const struct scan *scan, const struct scan_range *range, const struct page_run *run)
{
    if (run->written & IS_GUARD)
        return append(scan->guards, run->start, run->end, false);
    /* What looks swapped in a file mapping may have been dropped, so its copy in the store does not count. */
    bool written = !range->tracked || run->written & (IS_WRITTEN | (range->file ? IS_SWAPPED : 0));
    int error = 0;
    /* While the process runs, what may be such a marker is listed with the guards, as written. */
    if (run->written & IS_SWAPPED && range->tracked && !is_frozen(scan))
        error = append(scan->guards, run->start, run->end, true);
    if (!(run->written & IS_SWAPPED && doubts_swapped(scan, range)))
        return error ? error : append(scan->pages, run->start, run->end, written);
    for (uint64_t address = run->start; address < run->end && !error; address += ARCH_PAGE_SIZE)
        error = take_swapped(scan, range, address, written);
    return error;
}

static int find_guards(const struct scan *scan, uint64_t start, uint64_t end)
{
    struct page_run found[FEW];
    struct scan_arguments arguments = {SCAN_OF(start, end, found, FEW), .all_of = IS_GUARD, .returned = IS_GUARD};
    int error = 0;
    while (arguments.start < end && !error) {
        int count = scan_more(scan->fd, &arguments);
        error = MIN(count, 0);
        for (int i = 0; i < count && !error; i++)
            error = append(scan->guards, found[i].start, found[i].end, false);
    }
    return error;
}

/* Adds a stretch with no page to the `gaps`, which are searched for guards once the next is far away. */
static int add_gap(const struct scan *scan, struct page_run *gaps, uint64_t start, uint64_t end)
{
    int error = 0;
    if (start == end)
        return 0;
    if (start - gaps->end >= WORTH_A_CALL) {
        error = find_guards(scan, gaps->start, gaps->end);
        gaps->start = start;
    }
    gaps->end = end;
    return error;
}

/* Classifies each page from `start` to `end`. */
static int scan_closely(const struct scan *scan, const struct scan_range *range, uint64_t start, uint64_t end)
{
    struct page_run found[CHUNK], gaps = {start, start, 0};
    bool protect = range->tracked && scan->flags & SCAN_PROTECT;
    uint64_t guard = scan->flags & SCAN_GUARDS ? IS_GUARD : 0;
    /*
     * Asking whether a page is a file's costs a look at the page, so only file mappings pay for it. A guard
     * page is never protected, or it would pass for a clean page from then on.
     */
    uint64_t unwanted = (range->file ? IS_FILE : IS_ZERO_PAGE) | (protect ? guard : 0);
    bool guards_apart = unwanted & IS_GUARD && is_frozen(scan);
    struct scan_arguments arguments = {
        SCAN_OF(start, end, found, CHUNK),
        .flags = protect ? WP_MATCHING : 0,
        .inverted = unwanted,
        .all_of = unwanted,
        /* Without this, protecting a range would build page tables for all of it. */
        .any_of = IS_PRESENT | IS_SWAPPED,
        .returned = IS_WRITTEN | guard | (range->file || doubts_swapped(scan, range) ? IS_SWAPPED : 0),
    };
    int error = 0;
    while (arguments.start < end && !error) {
        int count = scan_more(scan->fd, &arguments);
        error = MIN(count, 0);
        for (int i = 0; i < count && !error; start = found[i++].end) {
            error = take_run(scan, range, &found[i]);
            if (guards_apart && !error)
                error = add_gap(scan, &gaps, start, found[i].start);
        }
    }
    if (error || !guards_apart || (error = add_gap(scan, &gaps, start, end)))
        return error;
    return find_guards(scan, gaps.start, gaps.end);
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
    bool is_large = range->end - range->start > 4 * WORTH_A_CALL;
    return range->tracked && !range->file && is_large && !doubts_swapped(scan, range)
               ? scan_for_changes(scan, range)
               : scan_closely(scan, range, range->start, range->end);
}

static int take_entry(const struct scan *scan, const struct scan_range *range, uint64_t address, uint64_t entry)
{
    if (entry & ENTRY_GUARD)
        return append(scan->guards, address, address + ARCH_PAGE_SIZE, false);
    if (!scan->pages || (range->file && entry & ENTRY_FILE))
        return 0;
    /* A dropped page that is read again is the shared zero page, and is not soft-dirty. */
    bool clean = range->tracked && scan->flags & SCAN_SOFT_DIRTY && !(entry & (ENTRY_SOFT_DIRTY | ENTRY_FILE)) &&
                 entry & (ENTRY_EXCLUSIVE | ENTRY_SWAPPED);
    if (entry & ENTRY_SWAPPED && doubts_swapped(scan, range))
        return take_swapped(scan, range, address, !clean);
    return append(scan->pages, address, address + ARCH_PAGE_SIZE, !clean);
}

static int scan_by_reading(const struct scan *scan, const struct scan_range *range)
{
    uint64_t entries[CHUNK];
    int error = 0;
    for (uint64_t address = range->start; address < range->end && !error;) {
        int count = read_entries(scan->fd, address, range->end, entries);
        error = MIN(count, 0);
        for (int i = 0; i < count && !error; i++, address += ARCH_PAGE_SIZE)
            if (entries[i] & (ENTRY_PRESENT | ENTRY_SWAPPED))
                error = take_entry(scan, range, address, entries[i]);
    }
    return error;
}

int scan_pages(int pagemap_fd, int memory_fd, int flags, const struct scan_range *ranges, int count,
               struct run_list *pages, struct run_list *guards)
{
    struct scan scan = {pagemap_fd, memory_fd, flags, pages, guards};
    int error = 0;
    pages->count = guards->count = 0;
    for (int i = 0; i < count && !error; i++)
        error = (flags & SCAN_IOCTL ? scan_with_ioctl : scan_by_reading)(&scan, &ranges[i]);
    return error;
}

int scan_guards(int pagemap_fd, int flags, const struct scan_range *ranges, int count, struct run_list *guards)
{
    struct scan scan = {pagemap_fd, -1, flags, NULL, guards};
    int error = 0;
    for (int i = 0; i < count && !error; i++)
        error = flags & SCAN_GUARDS ? find_guards(&scan, ranges[i].start, ranges[i].end)
                                    : scan_by_reading(&scan, &ranges[i]);
    return error;
}

static int is_unregistered(int pagemap_fd, const struct scan_range *range)
{
    struct page_run found;
    struct scan_arguments arguments = {
        SCAN_OF(range->start, range->end, &found, 1),
        .max_pages = 1,
        .inverted = IS_REGISTERED,
        .all_of = IS_REGISTERED,
        .returned = IS_REGISTERED,
    };
    return scan_more(pagemap_fd, &arguments);
}

int scan_unregistered(int pagemap_fd, int userfaultfd, const struct scan_range *ranges, int count,
                      uint8_t *unregistered)
{
    for (int i = 0; i < count; i++) {
        int result = is_unregistered(pagemap_fd, &ranges[i]);
        if (!result && userfaultfd >= 0) {
            /* Registering a page again changes nothing, unless the range was replaced just now. */
            struct uffdio_register page = {{ranges[i].start, ARCH_PAGE_SIZE}, UFFDIO_REGISTER_MODE_WP, 0};
            if (ioctl(userfaultfd, UFFDIO_REGISTER, &page) && errno == EBUSY)
                return -EBUSY;
            result = is_unregistered(pagemap_fd, &ranges[i]);
        }
        if (result < 0)
            return result;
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
