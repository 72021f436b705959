/* The self-check: checksums of a frozen process's pages, found and read by none of the code that a save uses. */
#pragma once
#include "firmware/api.h"

#define CHECK_ANONYMOUS 0 /* a missing page and a page of zeros are the same */
#define CHECK_FILE 1      /* a private file mapping: only copied pages count */
#define CHECK_SHARED 2    /* pages that the process has not mapped are not checked */

struct check_region {
    uint64_t start, end;
    uint64_t space, place; /* where the store should have its first page */
    uint64_t stored_end;   /* from this address on, only guard pages are looked for */
    int kind;
    bool empty; /* smaps shows no page */
};

struct page_sums;

/* The `loose` ranges are bytes that the kernel may change in a frozen process. They count as zeros. */
struct page_sums *check_new(const struct page_range *loose, uint64_t count);
void check_free(struct page_sums *sums);
/* The regions are sorted. Returns 0 or minus errno. */
int check_record(int pid, const struct check_region *regions, uint64_t count, struct page_sums *sums);
/* Returns how many runs of guard pages were found, and gives as many as there is room for. */
uint64_t check_guards(struct page_sums *sums, struct page_range *guards, uint64_t room);

#define CHECK_SAME 0
#define CHECK_DIFFERS 1
#define CHECK_MISSING 2
#define CHECK_SURPLUS 3 /* the address is that of the region */

struct check_finding {
    int what;
    uint64_t address;
};

/* Compares with a table whose slots have been verified, up to the first difference. Returns a fault. */
int check_compare(struct table *table, const struct check_region *regions, uint64_t count,
                  struct page_sums *sums, struct check_finding *finding);
