/*
 * A block's hash is a sum of products of its words, each offset by a fixed random key (NH, as in UMAC). Two
 * different blocks get the same one with a chance of 2^-64; CRC32C would miss a change too often.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>
#include <unistd.h>

#include "files/api.h"

#define WORDS (FILE_BLOCK / sizeof(uint64_t))
/* These stay in a core's own cache between the read and the hash. */
#define BLOCKS_A_READ 32
#define STEPS_A_LOOK 64
#define CALL_CACHESTAT 451

typedef unsigned __int128 wide;

static uint64_t key[WORDS];
static wide sum_of_zeros;

static uint64_t mix(uint64_t value)
{
    value = (value ^ value >> 32) * 0xd6e8feb86659fd93;
    value = (value ^ value >> 32) * 0xd6e8feb86659fd93;
    return value ^ value >> 32;
}

static wide sum_of(const uint64_t *words)
{
    wide even = 0, odd = 0;
    for (size_t i = 0; i < WORDS; i += 4) {
        even += (wide)(words[i] + key[i]) * (words[i + 1] + key[i + 1]);
        odd += (wide)(words[i + 2] + key[i + 2]) * (words[i + 3] + key[i + 3]);
    }
    return even + odd;
}

/* The key is part of the store format. */
__attribute__((constructor)) static void make_key(void)
{
    uint64_t zeros[WORDS] = {0};
    for (size_t i = 0; i < WORDS; i++)
        key[i] = mix(i + 1);
    sum_of_zeros = sum_of(zeros);
}

static int read_padded(int fd, char *buffer, uint64_t offset, size_t length, uint64_t size)
{
    size_t wanted = offset < size ? MIN(length, size - offset) : 0, done = 0;
    while (done < wanted) {
        ssize_t got = pread(fd, buffer + done, wanted - done, offset + done);
        if (got < 0 && errno != EINTR)
            return -errno;
        if (!got)
            break;
        done += MAX(got, 0);
    }
    memset(buffer + done, 0, length - done);
    return 0;
}

static int write_all(int fd, const char *bytes, size_t length)
{
    while (length) {
        ssize_t put = write(fd, bytes, length);
        if (put < 0 && errno != EINTR)
            return -errno;
        bytes += MAX(put, 0);
        length -= MAX(put, 0);
    }
    return 0;
}

int blocks_copy_changed(int source, uint64_t size, uint64_t first, uint64_t end, struct block_hash *hashes,
                        uint8_t *changed, int sink)
{
    uint64_t(*blocks)[WORDS] = aligned_alloc(FILE_BLOCK, BLOCKS_A_READ * FILE_BLOCK);
    int error = blocks ? 0 : -ENOMEM;
    for (uint64_t at = first; at < end && !error; at += BLOCKS_A_READ) {
        size_t count = MIN(BLOCKS_A_READ, end - at), kept = 0;
        error = read_padded(source, (char *)blocks, at * FILE_BLOCK, count * FILE_BLOCK, size);
        for (size_t i = 0; i < count && !error; i++) {
            wide sum = sum_of(blocks[i]) - sum_of_zeros;
            struct block_hash hash = {sum, sum >> 64};
            if (!memcmp(&hash, &hashes[at + i], sizeof hash))
                continue;
            hashes[at + i] = hash;
            changed[at + i] = 1;
            if (kept != i)
                memcpy(blocks[kept], blocks[i], FILE_BLOCK);
            kept++;
        }
        if (sink >= 0 && !error)
            error = write_all(sink, (char *)blocks, kept * FILE_BLOCK);
    }
    free(blocks);
    return error;
}

uint64_t blocks_digest(const struct block_hash *hashes, uint64_t count)
{
    uint64_t digest = 0;
    for (uint64_t i = 0; i < count; i++)
        if (hashes[i].low | hashes[i].high)
            digest += mix(mix(hashes[i].low + i) ^ hashes[i].high);
    return digest;
}

static int is_dirty(int fd, uint64_t offset, uint64_t length)
{
    uint64_t range[2] = {offset, length};
    struct {
        uint64_t cached, dirty, being_written, evicted, recently_evicted;
    } pages;
    return syscall(CALL_CACHESTAT, fd, range, &pages, 0) ? -errno : pages.dirty || pages.being_written;
}

int blocks_find_dirty(int fd, uint64_t size, uint8_t *marks)
{
    int dirty = 0;
    for (uint64_t start = 0; start < size && dirty >= 0; start += STEPS_A_LOOK * DIRTY_STEP) {
        uint64_t end = MIN(start + STEPS_A_LOOK * DIRTY_STEP, size);
        if ((dirty = is_dirty(fd, start, end - start)) > 0)
            for (uint64_t at = start; at < end && dirty >= 0; at += DIRTY_STEP)
                marks[at / DIRTY_STEP] = dirty = is_dirty(fd, at, DIRTY_STEP);
    }
    return MIN(dirty, 0);
}
