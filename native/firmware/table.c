/* The working page table: which pages exist, which are stored, and which have been quiet for how long. */
#include "firmware/table.h"

#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#define MAX_PATIENCE 5
#define SOON_ROUNDS 64 /* a page that is written within so many rounds was drained in vain */

struct table *table_new(struct store *store)
{
    struct table *table = calloc(1, sizeof *table);
    if (table) {
        table->store = store;
        pthread_mutex_init(&table->lock, NULL);
    }
    return table;
}

static void leaf_free(struct leaf *leaf)
{
    free(leaf->frames);
    free(leaf);
}

void table_free(struct table *table)
{
    for (size_t i = 0; i < table->count; i++)
        leaf_free(table->leaves[i]);
    free(table->leaves);
    free(table);
}

size_t table_find(const struct table *table, uint64_t space, uint64_t address)
{
    size_t low = 0, high = table->count;
    while (low < high) {
        size_t middle = (low + high) / 2;
        const struct leaf *leaf = table->leaves[middle];
        if (leaf->space < space || (leaf->space == space && leaf->address + LEAF_SPAN <= address))
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

int table_insert(struct table *table, size_t index, uint64_t space, uint64_t address)
{
    if (table->count == MAX_LEAVES)
        return NO_MEMORY;
    if (table->count == table->room) {
        struct leaf **leaves = realloc(table->leaves, (table->room * 2 + 64) * sizeof *leaves);
        if (!leaves)
            return NO_MEMORY;
        table->leaves = leaves;
        table->room = table->room * 2 + 64;
    }
    struct leaf *leaf = calloc(1, sizeof *leaf);
    if (!leaf)
        return NO_MEMORY;
    leaf->space = space;
    leaf->address = address;
    memmove(table->leaves + index + 1, table->leaves + index, (table->count++ - index) * sizeof leaf);
    table->leaves[index] = leaf;
    return 0;
}

uint64_t leaf_mask(const struct leaf *leaf, unsigned word, uint64_t start, uint64_t end)
{
    uint64_t low = leaf->address + word * 64 * PAGE_BYTES, high = low + 64 * PAGE_BYTES;
    if (end <= low || start >= high || start >= end)
        return 0;
    uint64_t mask = start > low ? ~0ULL << (start - low) / PAGE_BYTES : ~0ULL;
    return end < high ? mask & ~0ULL >> (high - end) / PAGE_BYTES : mask;
}

static uint64_t *new_pages(struct table *table)
{
    if (table->counted_after != table->store->sealed)
        table->new_pages = 0;
    table->counted_after = table->store->sealed;
    return &table->new_pages;
}

static void leaf_changed(struct table *table, struct leaf *leaf)
{
    if (leaf->home.slot)
        store_release(table->store, &leaf->home, 1);
    leaf->home.slot = 0;
}

static void drop_entry(struct table *table, struct leaf *leaf, unsigned page)
{
    struct ref *entry = &leaf->entries[page];
    if (entry->slot != ZERO_SLOT) {
        *new_pages(table) -= store_is_new(table->store, entry->slot);
        store_release(table->store, entry, 1);
        leaf->slot_count--;
    }
    *entry = (struct ref){0};
    leaf_changed(table, leaf);
}

/* Clears bits of one word, and keeps their count. */
static void clear_bits(uint64_t *word, uint16_t *count, uint64_t bits)
{
    if (*word & bits)
        *count -= __builtin_popcountll(*word & bits);
    *word &= ~bits;
}

void leaf_set(struct table *table, struct leaf *leaf, unsigned page, struct ref ref)
{
    unsigned word = page / 64;
    uint64_t bit = 1ULL << page % 64;
    leaf->drained[word] = (leaf->drained[word] & ~bit) | (leaf->settled[word] & bit);
    clear_bits(&leaf->pending[word], &leaf->pending_count, bit);
    clear_bits(&leaf->settled[word], &leaf->settled_count, bit);
    leaf->entries[page] = ref;
    leaf->rounds[page] = table->round;
    leaf->slot_count += ref.slot != ZERO_SLOT;
    *new_pages(table) += ref.slot != ZERO_SLOT;
    leaf_changed(table, leaf);
}

void leaf_defer(struct table *table, struct leaf *leaf, unsigned page)
{
    clear_bits(&leaf->settled[page / 64], &leaf->settled_count, 1ULL << page % 64);
    leaf->rounds[page] = table->round;
    leaf->patience[page] = MAX_PATIENCE;
}

static void forget(struct table *table, struct leaf *leaf, unsigned word, uint64_t bits)
{
    FOR_EACH_PAGE(page, word, bits & leaf->known[word]) {
        if (leaf->entries[page].slot)
            drop_entry(table, leaf, page);
        leaf->patience[page] = 0;
    }
    clear_bits(&leaf->known[word], &leaf->known_count, bits);
    clear_bits(&leaf->pending[word], &leaf->pending_count, bits);
    clear_bits(&leaf->settled[word], &leaf->settled_count, bits);
}

static void make_pending(struct table *table, struct leaf *leaf, unsigned word, uint64_t bits)
{
    FOR_EACH_PAGE(page, word, bits) {
        /* A page is stored after the round in which it was written has ended. */
        uint64_t recent = (uint16_t)(table->round - leaf->rounds[page]) <= !leaf->entries[page].slot;
        uint64_t bit = 1ULL << page % 64;
        leaf->hot[word] = (leaf->hot[word] & ~bit) | (leaf->known[word] & bit * recent);
        if (leaf->entries[page].slot) {
            int lasted = (uint16_t)(table->round - leaf->rounds[page]) / SOON_ROUNDS;
            bool in_vain = !lasted && leaf->drained[word] >> page % 64 & 1;
            leaf->patience[page] = MIN(MAX(leaf->patience[page] + in_vain - lasted, 0), MAX_PATIENCE);
            drop_entry(table, leaf, page);
        }
        leaf->rounds[page] = table->round;
    }
    leaf->known_count += __builtin_popcountll(bits & ~leaf->known[word]);
    leaf->pending_count += __builtin_popcountll(bits & ~leaf->pending[word]);
    leaf->known[word] |= bits;
    leaf->pending[word] |= bits;
    clear_bits(&leaf->settled[word], &leaf->settled_count, bits);
}

/* Frees the leaves from `first` to `end` that have no page left. */
static void prune(struct table *table, size_t first, size_t end)
{
    size_t kept = first;
    for (size_t i = first; i < end; i++) {
        if (table->leaves[i]->known_count) {
            table->leaves[kept++] = table->leaves[i];
        } else {
            leaf_changed(table, table->leaves[i]);
            leaf_free(table->leaves[i]);
        }
    }
    if (kept < end)
        memmove(table->leaves + kept, table->leaves + end, (table->count - end) * sizeof *table->leaves);
    table->count -= end - kept;
}

/* `run` is the first that ends within or after the leaf. Returns how many known pages were written. */
static uint64_t sample_leaf(struct table *table, struct leaf *leaf, const struct page_run *run,
                            const struct page_run *last, uint64_t start, uint64_t end)
{
    uint64_t low = leaf->address, high = low + LEAF_SPAN, rewritten = 0;
    if (run < last && run->start <= low && run->end >= high && !run->written &&
        leaf->known_count == LEAF_PAGES)
        return 0;
    uint64_t present[LEAF_WORDS] = {0}, written[LEAF_WORDS] = {0};
    for (; run < last && run->start < high; run++) {
        unsigned word = (MAX(run->start, low) - low) / PAGE_BYTES / 64;
        for (uint64_t mask; word < LEAF_WORDS && (mask = leaf_mask(leaf, word, run->start, run->end));
             word++) {
            present[word] |= mask;
            written[word] |= run->written ? mask : 0;
        }
    }
    for (unsigned word = 0; word < LEAF_WORDS; word++) {
        uint64_t scope = leaf_mask(leaf, word, start, end), known = leaf->known[word];
        uint64_t gone = scope & known & ~present[word];
        uint64_t dirty = scope & (written[word] | (present[word] & ~known));
        if (gone)
            forget(table, leaf, word, gone);
        if (dirty) {
            rewritten += __builtin_popcountll(dirty & known);
            make_pending(table, leaf, word, dirty);
        }
    }
    return rewritten;
}

int table_sample(struct table *table, uint64_t space, const struct page_run *runs, uint64_t count,
                 uint64_t start, uint64_t end, uint64_t *rewritten)
{
    for (uint64_t i = 0; i < count; i++)
        if (runs[i].start > runs[i].end || (i && runs[i].start < runs[i - 1].end))
            return FAULT(OP_SOURCE, EINVAL);
    const struct page_run *run = runs, *last = runs + count;
    int fault = 0;
    end = MIN(end, ADDRESS_END);
    *rewritten = 0;
    pthread_mutex_lock(&table->lock);
    size_t first = table_find(table, space, start), index = first;
    /* Visits each leaf that exists or that a run needs. */
    for (uint64_t at = start; at < end; at = table->leaves[index++]->address + LEAF_SPAN) {
        while (run < last && (run->end <= at || run->start == run->end))
            run++;
        bool exists = index < table->count && table->leaves[index]->space == space;
        uint64_t have = exists ? table->leaves[index]->address : ADDRESS_END;
        uint64_t need = run < last && run->start < end ? MAX(run->start, at) & -LEAF_SPAN : ADDRESS_END;
        if (MIN(have, need) >= end || (need < have && (fault = table_insert(table, index, space, need))))
            break;
        *rewritten += sample_leaf(table, table->leaves[index], run, last, start, end);
    }
    prune(table, first, index);
    pthread_mutex_unlock(&table->lock);
    return fault;
}

void table_clear(struct table *table)
{
    pthread_mutex_lock(&table->lock);
    for (size_t i = 0; i < table->count; i++)
        for (unsigned word = 0; word < LEAF_WORDS; word++)
            forget(table, table->leaves[i], word, ~0ULL);
    prune(table, 0, table->count);
    pthread_mutex_unlock(&table->lock);
}

void table_age(struct table *table)
{
    for (size_t i = 0; i < table->count; i++) {
        struct leaf *leaf = table->leaves[i];
        for (unsigned word = 0; word < LEAF_WORDS && leaf->settled_count < leaf->pending_count; word++) {
            FOR_EACH_PAGE(page, word, leaf->pending[word] & ~leaf->settled[word]) {
                uint16_t quiet = table->round - leaf->rounds[page];
                if (quiet)
                    leaf->hot[word] &= ~(1ULL << page % 64);
                if (quiet >= 1U << leaf->patience[page]) {
                    leaf->settled[word] |= 1ULL << page % 64;
                    leaf->settled_count++;
                }
            }
        }
    }
    table->round++;
}

void table_distrust(struct table *table)
{
    for (size_t i = 0; i < table->count; i++) {
        struct leaf *leaf = table->leaves[i];
        if (store_is_new(table->store, leaf->home.slot))
            leaf_changed(table, leaf);
        memset(leaf->drained, 0, sizeof leaf->drained);
        for (unsigned page = 0; page < LEAF_PAGES; page++)
            if (store_is_new(table->store, leaf->entries[page].slot))
                make_pending(table, leaf, page / 64, 1ULL << page % 64);
    }
}

static void count_part(const struct leaf *leaf, uint64_t start, uint64_t end, struct page_counts *counts)
{
    for (unsigned word = 0; word < LEAF_WORDS; word++) {
        FOR_EACH_PAGE(page, word, leaf->known[word] & leaf_mask(leaf, word, start, end)) {
            counts->stored += leaf->entries[page].slot != 0;
            counts->pending += leaf->entries[page].slot == 0;
            counts->settled += leaf->settled[word] >> page % 64 & 1;
            counts->slots += leaf->entries[page].slot >= FIRST_SLOT;
        }
    }
}

void table_count(struct table *table, uint64_t first_space, uint64_t last_space, uint64_t start, uint64_t end,
                 struct page_counts *counts)
{
    *counts = (struct page_counts){0};
    pthread_mutex_lock(&table->lock);
    for (size_t i = table_find(table, first_space, start); i < table->count; i++) {
        const struct leaf *leaf = table->leaves[i];
        if (leaf->space > last_space || (leaf->space == last_space && leaf->address >= end))
            break;
        counts->leaves++;
        counts->changed_leaves += !leaf->home.slot || leaf->pending_count;
        if (leaf->address < start || leaf->address + LEAF_SPAN > end) {
            count_part(leaf, start, end, counts);
            continue;
        }
        counts->stored += leaf->known_count - leaf->pending_count;
        counts->pending += leaf->pending_count;
        counts->settled += leaf->settled_count;
        counts->slots += leaf->slot_count;
    }
    pthread_mutex_unlock(&table->lock);
}

bool table_entry(struct table *table, uint64_t space, uint64_t address, struct page_entry *entry)
{
    pthread_mutex_lock(&table->lock);
    size_t index = table_find(table, space, address), page = address % LEAF_SPAN / PAGE_BYTES;
    const struct leaf *leaf = index < table->count ? table->leaves[index] : NULL;
    bool known =
        leaf && leaf->space == space && leaf->address <= address && leaf->known[page / 64] >> page % 64 & 1;
    if (known) {
        struct ref ref = leaf->entries[page];
        *entry = (struct page_entry){ref, ref.slot && leaf->frames ? leaf->frames[page] : 0, !ref.slot};
    }
    pthread_mutex_unlock(&table->lock);
    return known;
}

uint64_t table_new_pages(struct table *table)
{
    return *new_pages(table);
}
