/* The page table on the device: leaves in slots, and the directory that lists them. */
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#include "firmware/table.h"

int table_write(struct table *table, struct branch *directory, uint64_t *count)
{
    *count = 0;
    for (size_t i = 0; i < table->count; i++) {
        struct leaf *leaf = table->leaves[i];
        if (leaf->pending_count)
            continue;
        if (!leaf->home.slot) {
            struct ref home;
            int fault = store_write(table->store, (const char *)leaf->entries, SLOT_BYTES, &home);
            if (fault)
                return fault;
            leaf->home = home;
        }
        directory[(*count)++] = (struct branch){leaf->space, leaf->address, leaf->home};
    }
    return 0;
}

/* No slot may be used twice, which also bounds the table's memory by the size of the device. */
static bool first_use(const struct store *store, uint8_t *seen, uint32_t slot)
{
    if (!store_contains(store, slot) || seen[slot / 8] >> slot % 8 & 1)
        return false;
    seen[slot / 8] |= 1 << slot % 8;
    return true;
}

static int load_leaf(struct table *table, const struct branch *branch, const struct ref *entries,
                     uint8_t *seen)
{
    if (branch->address % LEAF_SPAN || branch->address >= ADDRESS_END ||
        table_find(table, branch->space, branch->address) != table->count ||
        !first_use(table->store, seen, branch->leaf.slot))
        return MALFORMED;
    int fault = table_insert(table, table->count, branch->space, branch->address);
    if (fault)
        return fault;
    struct leaf *leaf = table->leaves[table->count - 1];
    leaf->home = branch->leaf;
    for (unsigned page = 0; page < LEAF_PAGES; page++) {
        uint32_t slot = entries[page].slot;
        if (!slot)
            continue;
        if (slot != ZERO_SLOT && !first_use(table->store, seen, slot))
            return MALFORMED;
        leaf->entries[page] = entries[page];
        leaf->known[page / 64] |= 1ULL << page % 64;
        leaf->known_count++;
        leaf->slot_count += slot != ZERO_SLOT;
    }
    return leaf->known_count ? 0 : MALFORMED;
}

int table_load(struct table *table, const struct branch *directory, uint64_t count)
{
    uint8_t *seen = calloc(table->store->slots / 8 + 1, 1);
    struct ref *entries = malloc(BUFFER_BYTES), homes[BATCH_SLOTS];
    int fault = seen && entries ? 0 : NO_MEMORY;
    for (uint64_t done = 0; !fault && done < count; done += BATCH_SLOTS) {
        uint32_t part = MIN(count - done, BATCH_SLOTS);
        for (uint32_t i = 0; i < part; i++)
            homes[i] = directory[done + i].leaf;
        fault = store_read(table->store, homes, part, (char *)entries);
        for (uint32_t i = 0; !fault && i < part; i++)
            fault = load_leaf(table, &directory[done + i], entries + i * LEAF_PAGES, seen);
    }
    free(seen);
    free(entries);
    return fault;
}

void table_claim(struct table *table)
{
    for (size_t i = 0; i < table->count; i++) {
        store_claim(table->store, &table->leaves[i]->home, 1);
        store_claim(table->store, table->leaves[i]->entries, LEAF_PAGES);
    }
}

static int hold_leaves(struct store *store, const struct ref *homes, uint32_t count, uint32_t epoch,
                       struct ref *entries)
{
    int fault = store_read(store, homes, count, (char *)entries);
    if (fault == DAMAGED) {
        /* A whole leaf beside the damaged one may be all that an older generation needs. */
        fault = 0;
        for (uint32_t i = 0; !fault && count > 1 && i < count; i++)
            fault = hold_leaves(store, homes + i, 1, epoch, entries);
        return fault;
    }
    if (!fault) {
        store_hold(store, entries, (uint64_t)count * LEAF_PAGES, epoch);
        store_hold(store, homes, count, epoch);
    }
    return fault;
}

int directory_hold(struct store *store, const struct branch *directory, uint64_t count, uint32_t epoch)
{
    struct ref *entries = malloc(BUFFER_BYTES), homes[BATCH_SLOTS];
    int fault = entries ? 0 : NO_MEMORY;
    for (uint64_t i = 0; !fault && i < count;) {
        uint32_t part = 0;
        /* A leaf that is in use already had its pages held along with it. */
        for (; i < count && part < BATCH_SLOTS; i++)
            if (store_contains(store, directory[i].leaf.slot) && !store_in_use(store, directory[i].leaf.slot))
                homes[part++] = directory[i].leaf;
        fault = hold_leaves(store, homes, part, epoch, entries);
    }
    free(entries);
    return fault;
}
