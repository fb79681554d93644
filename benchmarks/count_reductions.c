/* Preloaded, this counts the MPI_Allreduce calls among several ranks. PETSc's log misses most. */
#include <mpi.h>

long reductions = 0;

#define COUNTED(name, Count)                                                               \
    int name(const void *in, void *out, Count n, MPI_Datatype type, MPI_Op op, MPI_Comm c) \
    {                                                                                      \
        int ranks;                                                                         \
        PMPI_Comm_size(c, &ranks);                                                         \
        reductions += ranks > 1;                                                           \
        return P##name(in, out, n, type, op, c);                                           \
    }

COUNTED(MPI_Allreduce, int)
#if MPI_VERSION >= 4
COUNTED(MPI_Allreduce_c, MPI_Count)
#endif
