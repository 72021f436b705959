/* Moves slots to and from the device, in as few commands as their places allow. */
#include <string.h>
#include <sys/param.h>

#include "store/store.h"

static int submit_runs(struct store *store, enum operation operation, int buffer, const struct ref *refs,
                       uint32_t count)
{
    struct command commands[BATCH_SLOTS];
    uint32_t runs = 0;
    for (uint32_t first = 0, end; first < count; first = end) {
        for (end = first + 1; end < count && refs[end].slot == refs[end - 1].slot + 1;)
            end++;
        commands[runs++] = (struct command){.offset = (uint64_t)refs[first].slot * SLOT_BYTES,
                                            .length = (end - first) * SLOT_BYTES,
                                            .at = first * SLOT_BYTES,
                                            .buffer = buffer,
                                            .operation = operation};
    }
    return device_submit_all(store->device, commands, runs);
}

int store_submit(struct store *store, int buffer, const struct ref *refs, uint32_t count)
{
    return submit_runs(store, OP_WRITE, buffer, refs, count);
}

static int submit_gathered(struct store *store)
{
    if (store->gather_buffer < 0)
        return 0;
    int fault = store_submit(store, store->gather_buffer, store->gather_refs, store->gathered);
    device_give(store->device, store->gather_buffer);
    store->gather_buffer = -1;
    store->gathered = 0;
    return fault;
}

static int gather(struct store *store, const char *data, size_t length, struct ref *ref)
{
    int buffer = store->gather_buffer;
    int fault = buffer < 0 ? device_take(store->device, BUFFERS, &buffer) : 0;
    if (fault)
        return fault;
    store->gather_buffer = buffer;
    char *memory = device_memory(store->device, buffer) + store->gathered * SLOT_BYTES;
    memcpy(memory, data, length);
    memset(memory + length, 0, SLOT_BYTES - length);
    ref->crc = crc32c(memory, SLOT_BYTES);
    store->gather_refs[store->gathered++] = *ref;
    return store->gathered == BATCH_SLOTS ? submit_gathered(store) : 0;
}

int store_write(struct store *store, const char *data, uint64_t length, struct ref *refs)
{
    uint32_t count = howmany(length, SLOT_BYTES);
    int fault = store_allocate(store, refs, count, count + 8);
    if (fault)
        return fault;
    for (uint64_t i = 0; !fault && i < count; i++)
        fault = gather(store, data + i * SLOT_BYTES, MIN(length - i * SLOT_BYTES, SLOT_BYTES), &refs[i]);
    if (fault)
        store_release(store, refs, count);
    return fault;
}

int store_read(struct store *store, const struct ref *refs, uint64_t count, char *data)
{
    for (uint64_t i = 0; i < count; i++)
        if (!store_contains(store, refs[i].slot))
            return MALFORMED;
    int buffer, fault = 0;
    for (uint64_t done = 0; !fault && done < count; done += BATCH_SLOTS) {
        uint32_t part = MIN(count - done, BATCH_SLOTS);
        struct ref found[BATCH_SLOTS];
        if ((fault = device_take(store->device, BUFFERS, &buffer)))
            break;
        if (!(fault = submit_runs(store, OP_READ, buffer, refs + done, part)) &&
            !(fault = device_await(store->device, buffer))) {
            memcpy(data + done * SLOT_BYTES, device_memory(store->device, buffer), part * SLOT_BYTES);
            crc32c_slots(data + done * SLOT_BYTES, part, found);
        }
        device_give(store->device, buffer);
        for (uint32_t i = 0; !fault && i < part; i++)
            fault = found[i].crc == refs[done + i].crc ? 0 : DAMAGED;
    }
    return fault;
}

int store_drain(struct store *store)
{
    int fault = submit_gathered(store);
    if (!fault && !(fault = device_drain(store->device))) {
        store->flying_start = store->flying_end = 0;
        store->flying_freed = false;
    }
    return fault;
}

int store_barrier(struct store *store)
{
    int fault = store_drain(store);
    if (!fault && !(fault = device_barrier(store->device)))
        store->unsynced = false;
    return fault;
}

bool store_unsynced(struct store *store)
{
    return store->unsynced;
}

bool store_recover(struct store *store)
{
    submit_gathered(store); /* the device remembers a fault */
    return device_recover(store->device);
}

/* Zeros the next free slots from `*start` on, if they are about to be handed out. Moves `*start` past them. */
static int prime(struct store *store, uint32_t *start, uint32_t end)
{
    uint32_t first = *start, count = 0;
    while (count < BATCH_SLOTS && first + count < end && !store_in_use(store, first + count))
        count++;
    if (!count || (uint64_t)store->cursor + BATCH_SLOTS <= first)
        return 0;
    int buffer, fault = device_take(store->device, BUFFERS, &buffer);
    if (fault)
        return fault;
    memset(device_memory(store->device, buffer), 0, count * SLOT_BYTES);
    fault = device_submit(store->device, OP_WRITE, buffer, 0, (uint64_t)first * SLOT_BYTES, count * SLOT_BYTES);
    device_give(store->device, buffer);
    *start += count;
    store->unsynced = true;
    return fault ? fault : store_drain(store);
}

int store_prime(struct store *store)
{
    store_seek(store);
    if (store->cursor >= store->filled_end)
        return prime(store, &store->written_end, store->slots);
    store->filled_start = MAX(store->filled_start, store->cursor);
    return prime(store, &store->filled_start, store->filled_end);
}
