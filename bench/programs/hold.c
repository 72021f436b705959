/* hold RESERVED TOUCHED: reserves that many bytes, fills pages spread evenly over them, and prints a
 * random number. At the end of its input it checks the pages and prints the number again. */
#include <err.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    if (argc != 3)
        errx(2, "usage: hold RESERVED TOUCHED");
    size_t page = getpagesize(), reserved = atoll(argv[1]), pages = atoll(argv[2]) / page;
    size_t stride = reserved / page / pages * page;
    uint32_t nonce;
    char *memory = mmap(NULL, reserved, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (memory == MAP_FAILED || getentropy(&nonce, sizeof nonce))
        err(1, "cannot set up");

    for (size_t i = 0; i < pages; i++)
        *(size_t *)memset(memory + i * stride, 0xa5, page) = nonce + i;
    dprintf(1, "%u\n", nonce);

    while (getchar() != EOF)
        continue;
    for (size_t i = 0; i < pages; i++)
        if (*(size_t *)(memory + i * stride) != nonce + i)
            errx(1, "page %zu has changed", i);
    dprintf(1, "%u\n", nonce);
}
