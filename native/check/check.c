/* This reads pagemap entry by entry and pages through /proc/PID/mem, which neither marks nor unshares them. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/param.h>
#include <unistd.h>

#include "check/api.h"
#include "firmware/table.h"

#define IN_RAM (1ULL << 63)
#define IN_SWAP (1ULL << 62)
#define OF_A_FILE (1ULL << 61)
#define A_GUARD (1ULL << 58)

#define WINDOW 512
#define PAGES_A_READ 48

struct page_sum {
    uint64_t address;
    uint32_t crc;
    bool guard;
};

struct page_sums {
    struct page_sum *pages; /* sorted */
    uint64_t count, room;
    uint64_t loose_count;
    struct page_range loose[];
};

struct reader {
    int pagemap, memory;
    const struct check_region *region;
    struct page_sums *sums;
    char pages[PAGES_A_READ * PAGE_BYTES];
};

struct page_sums *check_new(const struct page_range *loose, uint64_t count)
{
    struct page_sums *sums = calloc(1, sizeof *sums + count * sizeof *loose);
    for (; sums && sums->loose_count < count; sums->loose_count++)
        sums->loose[sums->loose_count] = loose[sums->loose_count];
    return sums;
}

void check_free(struct page_sums *sums)
{
    free(sums->pages);
    free(sums);
}

static int add(struct page_sums *sums, struct page_sum sum)
{
    if (sums->count == sums->room) {
        struct page_sum *more = reallocarray(sums->pages, 2 * sums->room + WINDOW, sizeof sum);
        if (!more)
            return -ENOMEM;
        sums->pages = more;
        sums->room = 2 * sums->room + WINDOW;
    }
    sums->pages[sums->count++] = sum;
    return 0;
}

static void clear_loose_bytes(const struct page_sums *sums, char *bytes, uint64_t start, uint64_t end)
{
    for (uint64_t i = 0; i < sums->loose_count; i++) {
        uint64_t from = MAX(sums->loose[i].start, start), to = MIN(sums->loose[i].end, end);
        if (from < to)
            memset(bytes + (from - start), 0, to - from);
    }
}

/* Skips the untouched part of a reservation. Before Linux 6.7, only a wholly empty region can be skipped. */
static uint64_t next_used(const struct reader *reader, uint64_t address)
{
    enum { SIZE, START = 2, END, FOUND = 5, FOUND_ROOM, MOST_PAGES, ANY_OF = 10, WORDS = 12 };
    uint64_t found[3], request[WORDS] = {
        [SIZE] = sizeof request, [START] = address, [END] = reader->region->end, [FOUND] = (uintptr_t)found,
        [FOUND_ROOM] = 1,        [MOST_PAGES] = 1,  [ANY_OF] = 1 << 3 | 1 << 4 /* present or swapped */
    };
    int count = ioctl(reader->pagemap, _IOWR('f', 16, uint64_t[WORDS]), request);
    return count > 0 ? found[0] : !count || reader->region->empty ? reader->region->end : address;
}

/* Returns the number of whole pages, which is 0 if the first cannot be read. */
static int read_pages(struct reader *reader, uint64_t address, unsigned count)
{
    ssize_t got = pread(reader->memory, reader->pages, count * PAGE_BYTES, address);
    return got > 0 ? (int)(got / PAGE_BYTES) : !got ? -ESRCH : errno == EIO ? 0 : -errno;
}

static int read_entries(const struct reader *reader, uint64_t address, uint64_t *entries, unsigned count)
{
    ssize_t got = pread(reader->pagemap, entries, count * sizeof *entries, address / PAGE_BYTES * sizeof *entries);
    return got < 0 ? -errno : (size_t)got < count * sizeof *entries ? -ESRCH : 0;
}

/* Whatever looks swapped is a page, a guard, or nothing. Reading it tells which. */
static int settle(struct reader *reader, uint64_t address, uint64_t *entry)
{
    if (!(*entry & IN_SWAP) || *entry & A_GUARD || reader->region->kind == CHECK_SHARED)
        return 0;
    int got = read_pages(reader, address, 1);
    if (!got)
        *entry = reader->region->kind == CHECK_ANONYMOUS ? A_GUARD : 0;
    return got > 0 ? read_entries(reader, address, entry, 1) : got;
}

static bool has_contents(const struct check_region *region, uint64_t address, uint64_t entry)
{
    if (entry & A_GUARD || address >= region->stored_end || (region->kind == CHECK_FILE && entry & OF_A_FILE))
        return false;
    return entry & (region->kind == CHECK_SHARED ? IN_RAM : IN_RAM | IN_SWAP);
}

static int sum_pages(struct reader *reader, uint64_t address, unsigned count)
{
    struct ref found[PAGES_A_READ];
    int got = read_pages(reader, address, count), error = 0;
    if (got != (int)count)
        return got < 0 ? got : -EIO;
    clear_loose_bytes(reader->sums, reader->pages, address, address + count * PAGE_BYTES);
    crc32c_slots(reader->pages, count, found);
    for (unsigned i = 0; i < count && !error; i++)
        error = add(reader->sums, (struct page_sum){address + i * PAGE_BYTES, found[i].crc, false});
    return error;
}

static int record_window(struct reader *reader, uint64_t start, unsigned count)
{
    uint64_t entries[WINDOW];
    int error = read_entries(reader, start, entries, count);
    for (unsigned i = 0; i < count && !error; i++)
        error = settle(reader, start + i * PAGE_BYTES, &entries[i]);
    for (unsigned i = 0, run; i < count && !error; i += MAX(run, 1)) {
        uint64_t address = start + i * PAGE_BYTES;
        for (run = 0; run < MIN(count - i, PAGES_A_READ); run++)
            if (!has_contents(reader->region, address + run * PAGE_BYTES, entries[i + run]))
                break;
        if (run)
            error = sum_pages(reader, address, run);
        else if (entries[i] & A_GUARD)
            error = add(reader->sums, (struct page_sum){address, 0, true});
    }
    return error;
}

static int open_of(int pid, const char *name)
{
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/%s", pid, name);
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

int check_record(int pid, const struct check_region *regions, uint64_t count, struct page_sums *sums)
{
    struct reader reader = {.pagemap = open_of(pid, "pagemap"), .memory = open_of(pid, "mem"), .sums = sums};
    int error = MIN(MIN(reader.pagemap, reader.memory), 0);
    for (reader.region = regions; reader.region < regions + count && !error; reader.region++) {
        uint64_t at = reader.region->start, end = reader.region->end;
        for (; !error && at < end && (at = next_used(&reader, at)) < end; at += WINDOW * PAGE_BYTES)
            error = record_window(&reader, at, MIN((end - at) / PAGE_BYTES, WINDOW));
    }
    if (reader.pagemap >= 0)
        close(reader.pagemap);
    if (reader.memory >= 0)
        close(reader.memory);
    return error;
}

uint64_t check_guards(struct page_sums *sums, struct page_range *guards, uint64_t room)
{
    uint64_t count = 0;
    struct page_range run = {0, 0};
    for (const struct page_sum *sum = sums->pages; sum < sums->pages + sums->count; sum++) {
        if (!sum->guard)
            continue;
        if (!count || run.end != sum->address)
            run.start = sum->address, count++;
        run.end = sum->address + PAGE_BYTES;
        if (count <= room)
            guards[count - 1] = run;
    }
    return count;
}

/* The checksum of a stored page without its loose bytes. */
static int loose_crc(struct table *table, const struct page_sums *sums, uint64_t address, struct ref *ref)
{
    char page[PAGE_BYTES];
    int fault = store_read(table->store, ref, 1, page);
    clear_loose_bytes(sums, page, address, address + PAGE_BYTES);
    ref->crc = crc32c(page, PAGE_BYTES);
    return fault;
}

int check_compare(struct table *table, const struct check_region *regions, uint64_t count,
                  struct page_sums *sums, struct check_finding *finding)
{
    static const char zeros[PAGE_BYTES];
    const uint32_t crc_of_zeros = crc32c(zeros, PAGE_BYTES);
    const struct page_sum *sum = sums->pages, *last = sums->pages + sums->count;
    *finding = (struct check_finding){CHECK_SAME, 0};
    for (const struct check_region *region = regions; region < regions + count; region++) {
        struct page_counts met = {0}, all;
        for (; sum < last && sum->address < region->end; sum++) {
            if (sum->guard)
                continue;
            struct page_entry entry = {0};
            bool known = table_entry(table, region->space, region->place + sum->address - region->start, &entry);
            bool has_slot = entry.ref.slot >= FIRST_SLOT;
            int fault = has_slot && entry.ref.crc != sum->crc ? loose_crc(table, sums, sum->address, &entry.ref) : 0;
            if (fault)
                return fault;
            if ((has_slot ? entry.ref.crc : crc_of_zeros) != sum->crc || (!known && region->kind == CHECK_FILE)) {
                *finding = (struct check_finding){known ? CHECK_DIFFERS : CHECK_MISSING, sum->address};
                return 0;
            }
            met.stored += known;
            met.slots += has_slot;
        }
        if (region->kind == CHECK_SHARED)
            continue;
        table_count(table, region->space, region->space, region->start, region->end, &all);
        if (all.slots != met.slots || (region->kind == CHECK_FILE && all.stored != met.stored)) {
            *finding = (struct check_finding){CHECK_SURPLUS, region->start};
            return 0;
        }
    }
    return 0;
}
