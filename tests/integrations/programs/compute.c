/* A computation whose result depends on every step. It pauses halfway. */
#include <stdint.h>

#include "check.h"

#define CELLS (1 << 20)

static uint64_t cells[CELLS], state;

static void compute(void)
{
    for (int step = 0; step < 4 * CELLS; step++)
        state = (cells[state >> 44] += state) * 6364136223846793005 + step;
}

int main(void)
{
    state = 1 + atoi(getenv("SLURM_ARRAY_TASK_ID") ?: "0");
    compute();
    checkpoint();
    compute();
    dprintf(STDOUT_FILENO, "result %016lx\nnode %s\n", state, getenv("SLURMD_NODENAME") ?: "none");
    return passed();
}
