#include <string.h>

#include "arch.h"
#include "store/store.h"

#define POLYNOMIAL 0x82f63b78

static uint32_t table[256];

__attribute__((constructor)) static void fill_table(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? POLYNOMIAL : 0);
        table[byte] = crc;
    }
}

static uint32_t add_bytes(uint32_t crc, const char *data, uint64_t length)
{
    for (uint64_t i = 0; i < length; i++)
        crc = crc >> 8 ^ table[(crc ^ data[i]) & 0xff];
    return crc;
}

static uint64_t word_at(const char *data)
{
    uint64_t word;
    memcpy(&word, data, sizeof word);
    return word;
}

uint32_t crc32c_by_table(const char *data, uint64_t length)
{
    return ~add_bytes(~0U, data, length);
}

uint32_t crc32c(const char *data, uint64_t length)
{
    if (!arch_has_crc32c())
        return crc32c_by_table(data, length);
    uint64_t crc = ~0U, done = 0;
    for (; done + 8 <= length; done += 8)
        crc = arch_crc32c(crc, word_at(data + done));
    return ~add_bytes(crc, data + done, length - done);
}

void crc32c_slots(const char *data, uint32_t count, struct ref *refs)
{
    uint32_t i = 0;
    /* The instruction takes three cycles but starts every cycle, so three slots cost what one does. */
    for (; i + 3 <= count && arch_has_crc32c(); i += 3) {
        const char *first = data + (size_t)i * SLOT_BYTES;
        uint64_t a = ~0U, b = ~0U, c = ~0U;
        for (const char *at = first; at < first + SLOT_BYTES; at += 8) {
            a = arch_crc32c(a, word_at(at));
            b = arch_crc32c(b, word_at(at + SLOT_BYTES));
            c = arch_crc32c(c, word_at(at + 2 * SLOT_BYTES));
        }
        refs[i].crc = ~a, refs[i + 1].crc = ~b, refs[i + 2].crc = ~c;
    }
    for (; i < count; i++)
        refs[i].crc = crc32c(data + (size_t)i * SLOT_BYTES, SLOT_BYTES);
}
