#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define COUNT 20000

int main(int argc, char **argv)
{
    static long own[COUNT], sums[COUNT];
    int rank, done = 0;
    MPI_File file;

    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_File_open(MPI_COMM_WORLD, "sums", MPI_MODE_CREATE | MPI_MODE_RDWR, MPI_INFO_NULL, &file);
    MPI_File_set_size(file, 2 * sizeof own);
    for (int round = 1; !done; round++) {
        MPI_File_read_at(file, rank * sizeof own, own, COUNT, MPI_LONG, MPI_STATUS_IGNORE);
        MPI_Allreduce(own, sums, COUNT, MPI_LONG, MPI_SUM, MPI_COMM_WORLD);
        for (int i = 0; i < COUNT; i++)
            own[i] = (sums[i] + i * round + rank) % 1000003;
        MPI_File_write_at_all(file, rank * sizeof own, own, COUNT, MPI_LONG, MPI_STATUS_IGNORE);
        MPI_File_sync(file);
        if (rank == 0) {
            printf("round %d\n", round);
            fflush(stdout);
            if (access("../go", F_OK))
                usleep(20000);
            else
                done = round >= atoi(getenv("ROUNDS"));
        }
        MPI_Bcast(&done, 1, MPI_INT, 0, MPI_COMM_WORLD);
    }
    MPI_File_close(&file);
    return MPI_Finalize();
}
