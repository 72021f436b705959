#pragma once
#include <stddef.h>

#include "arch.h"
#include "firmware/api.h"
#include "store/store.h"

#define PAGE_BYTES ARCH_PAGE_SIZE
#define LEAF_PAGES 512
#define LEAF_WORDS (LEAF_PAGES / 64)
#define LEAF_SPAN (LEAF_PAGES * PAGE_BYTES)
#define ADDRESS_END (1ULL << 63)

_Static_assert(PAGE_BYTES == SLOT_BYTES && LEAF_PAGES * sizeof(struct ref) == SLOT_BYTES,
               "a slot holds either");

/* Runs the statement that follows for each set bit of one word of a leaf's bitmap. */
#define FOR_EACH_PAGE(page, word, bits)                                                            \
    for (uint64_t left_ = (bits), page; left_ && (page = (word) * 64 + __builtin_ctzll(left_), 1); \
         left_ &= left_ - 1)

struct leaf {
    uint64_t space, address;
    struct ref home; /* where it is stored; slot 0 if it has changed since */
    uint16_t known_count, pending_count, settled_count, slot_count;
    uint64_t known[LEAF_WORDS]; /* has an entry or is pending, never both */
    uint64_t pending[LEAF_WORDS];
    uint64_t settled[LEAF_WORDS]; /* pending and quiet for long enough */
    uint64_t hot[LEAF_WORDS];     /* was written in each of the last two rounds */
    uint64_t drained[LEAF_WORDS]; /* was stored because it had settled */
    uint64_t *frames;
    uint16_t rounds[LEAF_PAGES];  /* when it was last written if pending, else when it was stored */
    uint8_t patience[LEAF_PAGES]; /* it settles after 2^patience quiet rounds */
    struct ref entries[LEAF_PAGES];
};

struct table {
    struct store *store;
    pthread_mutex_t lock; /* guards `leaves` against those who only count */
    struct leaf **leaves; /* sorted by space, then address */
    size_t count, room;
    size_t resume;      /* the leaf at which a limited pass goes on */
    uint64_t new_pages; /* stored after epoch `counted_after` ended */
    uint32_t counted_after;
    uint16_t round;
};

/* The index of the first leaf that ends after this address. */
size_t table_find(const struct table *table, uint64_t space, uint64_t address);
int table_insert(struct table *table, size_t index, uint64_t space, uint64_t address);
/* Gives a pending page its entry. */
void leaf_set(struct table *table, struct leaf *leaf, unsigned page, struct ref ref);
/* Makes a pending page wait as long as any before it settles again. */
void leaf_defer(struct table *table, struct leaf *leaf, unsigned page);
/* The bits of one word of the leaf's bitmaps whose pages overlap [start, end). */
uint64_t leaf_mask(const struct leaf *leaf, unsigned word, uint64_t start, uint64_t end);
