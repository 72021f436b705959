/* Finds and copies the blocks of a file that have changed. */
#pragma once

#include <stdint.h>

#define FILE_BLOCK 4096

/* All zeros for a block of zeros. */
struct block_hash {
    uint64_t low;
    uint64_t high;
};

/*
 * Reads the blocks from `first` to `end`. Each that differs from its entry in `hashes` gets a 1 in `changed`,
 * a new entry, and is written to `sink` at its file position. Both arrays count from block 0, and bytes
 * from `size` on read as zeros. Without a sink (-1), nothing is written. Returns minus errno on failure.
 */
int blocks_copy_changed(int source, uint64_t size, uint64_t first, uint64_t end, struct block_hash *hashes,
                        uint8_t *changed, int sink);
/* A checksum of the file whose blocks have these hashes. */
uint64_t blocks_digest(const struct block_hash *hashes, uint64_t count);

#define DIRTY_STEP 65536

/* Puts a 1 in `marks` for each step of the file that has a page which is not written back yet. */
int blocks_find_dirty(int fd, uint64_t size, uint8_t *marks);
