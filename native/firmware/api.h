/* The page table, and the copying of pages between it and processes or files.
 * One thread at a time calls a table; any may call table_count and table_entry meanwhile. */
#pragma once
#include "store/api.h"

#define MAX_LEAVES 0x800000
#define ZERO_SLOT 1 /* the entry of a page of zeros, which takes no slot */

/* An entry of the directory, as it is stored. */
struct branch {
    uint64_t space, address;
    struct ref leaf;
};

struct page_run {
    uint64_t start, end, written;
};

struct page_range {
    uint64_t start, end;
};

struct page_counts {
    uint64_t stored, pending, settled;
    uint64_t slots; /* stored pages that are not zeros */
    uint64_t leaves, changed_leaves;
};

struct page_entry {
    struct ref ref;
    uint64_t frame;
    bool pending;
};

/* Where pages come from or go to. */
struct endpoint {
    uint64_t space;
    int pid;      /* 0 for a file */
    int fd;       /* the file; for a process, its userfaultfd or -1 */
    bool force;   /* also read pages that the process itself may not */
    bool protect; /* write-protect what the userfaultfd places */
    bool skip_zeros;
    bool compare; /* write nothing: a difference is the fault (OP_SINK, EILSEQ) */
};

/* Shared with other threads while pages are copied. */
struct progress {
    uint64_t done, total;    /* pages */
    uint64_t space, address; /* where a fault was met */
    bool interrupted;
};

struct table;

struct table *table_new(struct store *store);
/* Its slots are not released: remove the pages first if the store lives on. */
void table_free(struct table *table);

/* Unordered runs are the fault (OP_SOURCE, EINVAL), and change nothing. */
int table_sample(struct table *table, uint64_t space, const struct page_run *runs, uint64_t count,
                 uint64_t start, uint64_t end, uint64_t *rewritten);
void table_clear(struct table *table);
void table_age(struct table *table);
/* Makes pending again what was stored in this epoch. */
void table_distrust(struct table *table);

void table_count(struct table *table, uint64_t first_space, uint64_t last_space, uint64_t start, uint64_t end,
                 struct page_counts *counts);
bool table_entry(struct table *table, uint64_t space, uint64_t address, struct page_entry *entry);
/* How many of its slots hold pages that were stored in this epoch. */
uint64_t table_new_pages(struct table *table);

/* Writes the changed leaves, and fills the directory, which needs room for every leaf. A leaf with pending
 * pages is left out, as it will change again. */
int table_write(struct table *table, struct branch *directory, uint64_t *count);
/* Fills an empty table from a directory that is not trusted. After a fault it can only be freed. */
int table_load(struct table *table, const struct branch *directory, uint64_t count);
/* Makes the slots of a loaded table working. */
void table_claim(struct table *table);
/* Holds the slots that a directory leads to, as far as its leaves can be read. */
int directory_hold(struct store *store, const struct branch *directory, uint64_t count, uint32_t epoch);

#define PAGES_ALL 0
#define PAGES_COOL 1 /* but for those that were written in each of the last two rounds */
#define PAGES_SETTLED 2

/* Stores up to `limit` pending pages. The sources are sorted by space. */
int pages_store(struct table *table, const struct endpoint *sources, uint64_t count, int which,
                bool strict, uint64_t limit, struct progress *progress, uint64_t *stored);
/* Delivers the pages in the ranges, which are sorted and apart. A file gets no byte past the last one. */
int pages_get(struct table *table, const struct endpoint *sink, const struct page_range *ranges,
              uint64_t count, struct progress *progress);
int pages_verify(struct table *table, struct progress *progress);
