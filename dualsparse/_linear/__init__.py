"""Linear solvers. No other package knows of multigrid, factorizations or PETSc options."""
